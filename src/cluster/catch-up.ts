import type { EventEmitter } from 'node:events';
import { now } from '../base/clock.js';
import { inBackground } from '../base/context.js';
import type { Host } from './host.js';
import type { PoolGroup } from './pool-group.js';
import { covers, progressOf, type Position } from './position.js';
import { UNREACHABLE, type Scope, type Sessions } from './sessions.js';
import type { Topology } from './topology.js';

/** The longest pause between two looks at the replicas, in milliseconds. */
const LONGEST_PAUSE = 25;

/** Waits for `event`, but for no more than `limit` milliseconds. A caller is waiting, so this holds the process. */
function atMost(limit: number, event?: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.max(1, Math.ceil(limit)));
    void event?.then(() => resolve(clearTimeout(timer)));
  });
}

/** Finds the hosts on which a read sees the writes of its scope. It asks for positions over the checks' connections. */
export class CatchUp<C extends EventEmitter> {
  /** The question that each host is being asked, and for the primary which writes its answer will cover. */
  readonly #asking = new Map<Host<C>, { clock: number; done: Promise<void> }>();

  constructor(
    private readonly topology: Topology<C>,
    private readonly sessions: Sessions,
  ) {}

  /** Whether that is known to be so on `host`, with no question asked. */
  satisfies(host: Host<C>, scope: Scope): boolean {
    return host === this.topology.election.primary || this.#hasReplayed(host, this.sessions.needsOf(scope));
  }

  /** Waits until some hosts will do, and gives them. With `only`, no other host will. */
  async findHosts(group: PoolGroup<C>, scope: Scope, since: number, only?: Host<C>): Promise<Array<Host<C>>> {
    const { topology, sessions } = this;
    const { election, config } = topology;
    const { clock } = sessions;
    for (let round = 0; ; round++) {
      const { primary, term } = election;
      const replicas = (only ? [only] : group.hosts).filter((host) => host !== primary);
      const needs = sessions.needsOf(scope, clock);
      const current = replicas.filter((host) => this.#hasReplayed(host, needs));
      const best = Math.min(...current.map(({ address }) => address.priority));
      if (current.length > 0) return current.filter(({ address }) => address.priority === best);

      const waited = now() - since;
      const expired = waited >= config.catchUpTimeout || needs?.includes(UNREACHABLE) === true;
      const mayUsePrimary = only === undefined ? config.readFromPrimary : only === primary;
      if (primary !== undefined && mayUsePrimary && (expired || replicas.length === 0)) {
        // What it was waiting for may be out of reach, so the next read finds out.
        if (expired) scope.term = undefined;
        // A read on the primary is never repeated, so it is not sent to one that may have just gone silent.
        if (replicas.length === 0 || primary.heardAt >= since - config.catchUpTimeout / 2) return [primary];
        primary.checker.ping();
      }
      if (topology.leaderless && expired && replicas.length > 0) return this.#mostAdvanced(replicas);
      const refusal = group.state === 'open' ? topology.refusal(group, since) : group.closedError();
      if (refusal !== undefined) throw refusal;
      if (group.timeLeft(since, false) <= 0) throw group.timeoutError(this.#obstacle(group, replicas));

      const left = expired ? LONGEST_PAUSE : Math.min(config.catchUpTimeout - waited, LONGEST_PAUSE);
      if (round % 2 === 1 || replicas.length === 0) await atMost(Math.min(left, waited / 4));
      else {
        sessions.doubt(scope, term);
        const fetch = needs === undefined || isDoubted(scope) ? this.#fetch() : undefined;
        await atMost(left, Promise.all([fetch, Promise.race(replicas.map((host) => this.#ask(host)))]));
      }
    }
  }

  /** One position that covers all that `scope` must see. `undefined` if the primary does not give it in time. */
  async positionOf(scope: Scope): Promise<Position | undefined> {
    const { sessions, topology } = this;
    const { clock } = sessions;
    const known = sessions.needsOf(scope, clock);
    if (known !== undefined && known.length <= 1) return known[0] ?? new Map();
    await atMost(topology.election.primary?.patience ?? 0, this.#fetch());
    return sessions.fetched !== undefined && sessions.fetched.clock >= clock ? sessions.fetched.position : undefined;
  }

  /** Brings `sessions.fetched` up to the present, if the primary answers. Concurrent callers share a question. */
  async #fetch(): Promise<void> {
    const { sessions } = this;
    const { primary } = this.topology.election;
    const { clock } = sessions;
    if (primary === undefined) return;
    const earlier = this.#asking.get(primary);
    if (earlier !== undefined && earlier.clock < clock) await earlier.done;
    if ((sessions.fetched?.clock ?? -1) < clock) await this.#ask(primary);
  }

  #ask(host: Host<C>): Promise<void> {
    const asking = this.#asking.get(host);
    if (asking !== undefined) return asking.done;
    const { topology, sessions } = this;
    const { clock } = sessions;
    const { primary, term } = topology.election;
    const { observation, checker } = host;
    const ask = async (): Promise<void> => {
      // With no connection for the checks, as when the server is full, one of a pool's will do.
      const lease = checker.client === undefined ? await topology.borrow(host) : undefined;
      const client = lease?.resource.client ?? checker.client;
      if (client === undefined) return;
      const position = await host.driver.position(client, observation!).finally(() => lease?.release());
      if (host === primary) {
        if (clock >= (sessions.fetched?.clock ?? 0))
          sessions.fetched = { position: position ?? UNREACHABLE, clock, term };
        if (position === undefined) topology.warn('SPILLWAY_NO_POSITION', NO_POSITION);
      } else if (position !== undefined && host.observation?.timeline === observation!.timeline) {
        host.position = position;
        host.positionAt = now();
      }
    };
    const forget = (): void => void this.#asking.delete(host);
    const done = inBackground(() => ask().then(forget, forget));
    this.#asking.set(host, { clock, done });
    return done;
  }

  #hasReplayed(host: Host<C>, needs: readonly Position[] | undefined): boolean {
    if (needs === undefined || needs.length === 0) return needs !== undefined;
    const { observation } = host;
    // Each of several MySQL primaries numbers transactions in its own way.
    if (observation === undefined || (observation.writable && observation.identity === '')) return false;
    const position = this.topology.replication.positionOf(host);
    return position !== undefined && needs.every((need) => covers(position, need));
  }

  #mostAdvanced(replicas: ReadonlyArray<Host<C>>): Array<Host<C>> {
    const progress = replicas.map((host) => progressOf(this.topology.replication.positionOf(host)));
    return replicas.filter((_, index) => progress.every((other) => other <= progress[index]!));
  }

  #obstacle(group: PoolGroup<C>, replicas: ReadonlyArray<Host<C>>): string {
    if (replicas.length === 0) return this.topology.absence(group).message;
    return `the writes that this read must see have not reached ${replicas.map(({ name }) => name).join(' or ')}`;
  }
}

const NO_POSITION = 'the primary gives no log position, so every read that must see a write goes to it';

function isDoubted(scope: Scope | undefined): boolean {
  return scope !== undefined && (scope.doubtedAt > scope.settledAt || isDoubted(scope.parent));
}
