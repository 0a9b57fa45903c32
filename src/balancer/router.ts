import { backgroundTimer, now } from '../base/clock.js';
import { Closing } from '../base/closing.js';
import { ClosedError, QueueFullError, toError } from '../base/errors.js';
import type { Engine } from '../pool/engine.js';
import type { Slot } from '../pool/inventory.js';
import type { Source } from '../pool/source.js';
import { WaitQueue, type Terms, type Waiter } from '../pool/wait-queue.js';
import { Member } from './member.js';
import type { Policy } from './options.js';
import { debug, Report } from './report.js';
import { Roster } from './roster.js';

/** How many milliseconds a caller waits for the pool whose turn it is, before its siblings are asked too. */
const PATIENCE = 100;

/** Whoever adds and removes a balancer's pools as servers come and go, and so knows better why there is none. */
export interface RoutingPolicy {
  /** Why no pool can serve. */
  absence(): Error;
  /** The error for callers now, if waiting for a pool is pointless. */
  refusal(): Error | undefined;
  /** As that of `QueueOwner`. */
  progressAt?(): number;
}

/**
 * The inside of a `Balancer`. Callers wait in its one queue and belong to no pool. For each it places a claim on a
 * member that has room, and whatever a member gets ready goes to the first in the queue.
 */
export class Router<T> implements Source<T> {
  readonly roster: Roster<T>;
  readonly report: Report<T>;
  readonly queue: WaitQueue;
  readonly closing = new Closing({ advance: () => this.#advanceShutdown(), force: () => this.#cutShort() });
  /** The sum of the members' claims; never more than the waiters. */
  claims = 0;
  supervisor: RoutingPolicy | undefined;
  readonly #claimed = new Set<Member<T>>();
  readonly #debugging = debug.enabled;
  /** Whether it has had a caller or a fall. Until then, adding a better pool is set-up and not a failback. */
  #settled = false;
  #routing = false;
  #patience: NodeJS.Timeout | undefined;
  #drainingPools = false;

  constructor(readonly policy: Policy) {
    this.roster = new Roster(policy);
    this.report = new Report(`Balancer "${policy.name}"`, this.roster);
    this.queue = new WaitQueue(policy.acquisitionTimeout, {
      timedOut: (timeout) => this.report.timeoutError(timeout, this.supervisor),
      abandoned: () => this.#shrunk(),
      progressAt: () => this.supervisor?.progressAt?.() ?? -Infinity,
    });
  }

  take(): Slot<T> | undefined {
    if (this.queue.size > 0 || this.closing.state !== 'open') return undefined;
    this.#settled = true;
    const member = this.roster.pick();
    if (member === undefined) return undefined;
    const slot = member.engine.take();
    // With no slot the member keeps its turn, and `wait` places the claim on it.
    if (slot === undefined) return undefined;
    member.tier.pass(member);
    if (this.#debugging) this.report.routed(member);
    return slot;
  }

  wait(waiter: Waiter, terms: Terms | undefined): void {
    const { queue, policy } = this;
    if (this.closing.state !== 'open') return waiter.reject(this.closedError());
    if (terms?.signal?.aborted) return waiter.reject(terms.signal.reason);
    const refusal = this.#refusal();
    if (refusal !== undefined) return waiter.reject(refusal);
    const hasRoom = this.roster.pick() !== undefined;
    if (!hasRoom && queue.size - this.claims >= policy.maxWaiting) {
      return waiter.reject(
        new QueueFullError(`${this.report.label}: the queue is at maxWaiting (${policy.maxWaiting})`),
      );
    }
    queue.add(waiter, terms);
    if (hasRoom) this.route();
  }

  blame(slot: Slot<T>, error: unknown): boolean {
    const member = this.roster.members.get(slot.engine);
    if (member === undefined) return false;
    // A loan from before the member's last fall says nothing about how it is now.
    if (slot.doom === 'cleared' && member.up) return member.isDown(toError(error), 'use');
    return member.judge(toError(error), 'use') || !member.up;
  }

  add(engine: Engine<T>, priority: number): void {
    const member = new Member(this, engine, this.roster.tier(priority));
    this.roster.add(member);
    this.report.membersChanged();
    member.attach();
    this.reroute();
  }

  /** Places a claim for each waiter that has none, while any member has room. */
  route(): void {
    if (this.#routing) return;
    this.#routing = true;
    while (this.queue.size > this.claims) {
      const member = this.roster.pick();
      if (member === undefined) break;
      member.tier.pass(member);
      if (this.#debugging) this.report.routed(member);
      this.claim(member, 1);
      member.engine.dispatch();
    }
    this.#routing = false;
    if (this.claims > 0) this.#patience ??= backgroundTimer(() => this.#losePatience(), PATIENCE);
  }

  /** Changes the claims on `member` by `count`. */
  claim(member: Member<T>, count: number): void {
    member.claims += count;
    member.engine.claims += count;
    this.claims += count;
    if (member.claims > 0) this.#claimed.add(member);
    else this.#claimed.delete(member);
  }

  /** `member` is lending a resource to `waiter`. */
  serve(member: Member<T>, waiter: Waiter): void {
    this.queue.remove(waiter);
    if (member.claims > 0) this.claim(member, -1);
    if (this.claims > this.queue.size || this.closing.state !== 'open') this.#shrunk();
  }

  /** Follows a change of the members or their health. `announce` runs once routing is right again. */
  reroute(announce?: () => void): void {
    this.#settled ||= announce !== undefined;
    this.roster.assignDuties(this.#settled);
    // Claims on an overflow tier go too, since a better member may have room now.
    for (const member of this.#claimed) if (member.duty !== 'serving') this.claim(member, -member.claims);
    announce?.();
    this.report.tier(this.#settled);
    const refusal = this.queue.size > 0 ? this.#refusal() : undefined;
    if (refusal !== undefined) this.queue.rejectAll(() => refusal);
    this.route();
    this.#shrunk();
  }

  closedError(): ClosedError {
    return new ClosedError(`${this.report.label} is ${this.closing.state}`);
  }

  #refusal(): Error | undefined {
    const { roster, supervisor, policy } = this;
    if (roster.serving !== undefined) return undefined;
    if (supervisor !== undefined) return supervisor.refusal();
    return policy.whenDown === 'fail' || roster.members.size === 0 ? this.report.unavailableError() : undefined;
  }

  /** Withdraws the claims that no waiter is left for. */
  #shrunk(): void {
    for (const member of this.#claimed) {
      if (this.claims <= this.queue.size) break;
      this.claim(member, -Math.min(member.claims, this.claims - this.queue.size));
      if (member.duty !== 'none') member.tier.join(member);
    }
    // Not at once: a pool may be in the middle of lending.
    if (this.closing.state === 'draining' && this.queue.size === 0) queueMicrotask(() => this.#advanceShutdown());
  }

  /** Asks the siblings of a slow pool for an idle resource, or else for a new one. */
  #losePatience(): void {
    this.#patience = undefined;
    const stalled = this.claims > 0 && now() - this.queue.first!.since.end >= PATIENCE / 2;
    const members = stalled ? [...(this.roster.serving?.members ?? [])].filter((member) => member.up) : [];
    for (const { engine } of members) engine.offerIdle();
    const spare = members.filter(({ claims, engine }) => claims + engine.inventory.creating === 0 && engine.room > 0);
    for (const { engine } of spare.slice(0, this.claims)) {
      if (engine.inventory.idle.size + engine.preparing === 0)
        void engine.creator.probe().then(() => engine.offerIdle());
    }
    this.route();
  }

  #cutShort(): void {
    this.queue.rejectAll(() => this.closedError());
    this.#shrunk();
    for (const { pool } of this.roster.members.keys()) void pool.drain({ force: true });
  }

  /** The pools stay open until the last waiter has been served. */
  #advanceShutdown(): void {
    if (this.queue.size > 0 || this.#drainingPools) return;
    this.#drainingPools = true;
    this.queue.stopTimer();
    clearTimeout(this.#patience);
    const members = [...this.roster.members.values()];
    for (const member of members) member.health.stop();
    void Promise.all(members.map(({ engine }) => engine.pool.drain())).then(() => {
      for (const member of members) member.detach();
      this.closing.finish();
    });
  }
}
