import type { EventEmitter } from 'node:events';
import { now } from '../../base/clock.js';
import { inBackground } from '../../base/context.js';
import type { Host } from '../hosts/host.js';
import type { PoolGroup } from '../lending/pool-group.js';
import { covers, progressOf, type Position } from '../decisions/position.js';
import { UNREACHABLE, type Scope, type Sessions } from './sessions.js';
import type { Topology } from '../topology.js';

/** The longest pause between two looks at the replicas, in milliseconds. */
const LONGEST_PAUSE = 25;
/** The first looks come with no pause, since a replica is often less than a timer's millisecond behind. */
const EAGER_LOOKS = 5;

/** A question for a host's position. A primary's answer will cover the writes up to `clock`. */
interface Question<C> {
  readonly clock: number;
  readonly client: C | undefined;
  readonly done: Promise<void>;
}

/** Waits for `event`, but for no more than `limit` milliseconds. A caller is waiting, so this holds the process. */
function atMost(limit: number, event?: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.max(1, Math.ceil(limit)));
    void event?.then(() => resolve(clearTimeout(timer)));
  });
}

/** Finds the hosts on which a read sees the writes of its scope. It asks for positions over the checks' connections. */
export class CatchUp<C extends EventEmitter> {
  readonly #asking = new Map<Host<C>, Question<C>>();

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
      const { primary } = election;
      // With no primary, only the most advanced will do, even if it is slow to give a connection.
      const routed = primary === undefined ? [...group.routes.keys()] : group.hosts;
      const replicas = (only ? [only] : routed).filter((host) => host !== primary);
      const needs = sessions.needsOf(scope, clock);
      const current = replicas.filter((host) => this.#hasReplayed(host, needs));
      const best = Math.min(...current.map(({ address }) => address.priority));
      if (current.length > 0) return current.filter(({ address }) => address.priority === best);

      const waited = now() - since;
      const expired = waited >= config.catchUpTimeout || needs?.includes(UNREACHABLE) === true;
      const mayUsePrimary = only === undefined ? config.readFromPrimary : only === primary;
      if (primary !== undefined && mayUsePrimary && (expired || replicas.length === 0)) {
        // What it was waiting for may be out of reach, so the next read finds out.
        if (expired) for (let each: Scope | undefined = scope; each; each = each.parent) each.term = undefined;
        // With no time to wait for answers, they are for the next read.
        if (round === 0 && replicas.length > 0 && !needs?.includes(UNREACHABLE))
          void this.#look(scope, needs, replicas);
        // A read on the primary is never repeated, so it is not sent to one that may have just gone silent.
        const lately = round === 0 ? since - LONGEST_PAUSE : Math.max(since, now() - 4 * LONGEST_PAUSE);
        if (replicas.length === 0 || (primary.heardAt >= lately && primary.failures === 0)) return [primary];
        primary.checker.ping();
      }
      if (topology.leaderless && expired && replicas.length > 0) return this.#mostAdvanced(replicas);
      // A loan runs on while its pool drains.
      const open = group.state === 'open' || (group.state === 'draining' && only !== undefined);
      const refusal = open ? topology.refusal(group, since) : group.closedError();
      if (refusal !== undefined) throw refusal;
      if (group.timeLeft(since, false) <= 0) throw group.timeoutError(this.#obstacle(group, replicas));

      const left = expired ? LONGEST_PAUSE : Math.min(config.catchUpTimeout - waited, LONGEST_PAUSE);
      const pauses = round % 2 === 1 && round >= EAGER_LOOKS;
      if (pauses || replicas.length === 0) await atMost(Math.min(left, waited / 4));
      else await atMost(left, this.#look(scope, needs, replicas));
    }
  }

  /** One position that covers all that `scope` must see. `undefined` if the primary does not give it in time. */
  async positionOf(scope: Scope): Promise<Position | undefined> {
    const { sessions, topology } = this;
    if (scope.streams > 0) sessions.wrote(scope);
    const { clock } = sessions;
    const known = sessions.needsOf(scope, clock);
    if (known !== undefined && known.length <= 1) return known[0] ?? new Map();
    await atMost(topology.election.primary?.patience ?? 0, this.#fetch());
    return sessions.fetched !== undefined && sessions.fetched.clock >= clock ? sessions.fetched.position : undefined;
  }

  /** Asks the replicas how far they have got, and the primary what `scope` needs if that is not known. */
  #look(scope: Scope, needs: readonly Position[] | undefined, replicas: ReadonlyArray<Host<C>>): Promise<unknown> {
    this.sessions.doubt(scope, this.topology.election.term);
    const fetch = needs === undefined || isDoubted(scope) ? this.#fetch() : undefined;
    return Promise.all([fetch, Promise.race(replicas.map((host) => this.#ask(host)))]);
  }

  /** Brings `sessions.fetched` up to the present, if the primary answers. Concurrent callers share a question. */
  async #fetch(): Promise<void> {
    const { sessions } = this;
    const { primary } = this.topology.election;
    const { clock } = sessions;
    if (primary === undefined) return;
    const earlier = this.#openQuestion(primary);
    if (earlier !== undefined && earlier.clock < clock) await earlier.done;
    if ((sessions.fetched?.clock ?? -1) < clock) await this.#ask(primary);
  }

  /** One on a connection that the checks have given up may never be answered. */
  #openQuestion(host: Host<C>): Question<C> | undefined {
    const question = this.#asking.get(host);
    const { client } = host.checker;
    return client === undefined || question?.client === client ? question : undefined;
  }

  #ask(host: Host<C>): Promise<void> {
    const asking = this.#openQuestion(host);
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
        if (position === undefined) topology.notices.noPosition();
      } else if (position !== undefined && host.observation?.timeline === observation!.timeline) {
        host.position = position;
        host.positionAt = now();
      }
    };
    const forget = (): void => void (this.#asking.get(host)?.done === done && this.#asking.delete(host));
    const done: Promise<void> = inBackground(() => ask().then(forget, forget));
    this.#asking.set(host, { clock, client: checker.client, done });
    return done;
  }

  #hasReplayed(host: Host<C>, needs: readonly Position[] | undefined): boolean {
    if (needs === undefined || needs.length === 0) return needs !== undefined;
    const { observation } = host;
    // Each of several MySQL primaries numbers transactions in its own way.
    if (observation === undefined || (observation.writable && observation.identity === '')) return false;
    const position = this.topology.replication.provenPositionOf(host);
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

function isDoubted(scope: Scope | undefined): boolean {
  return scope !== undefined && (scope.doubtedAt > scope.settledAt || isDoubted(scope.parent));
}
