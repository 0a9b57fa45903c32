import createDebug from 'debug';
import { formatSpan } from '../base/clock.js';
import { emitSafely } from '../base/emitter.js';
import { messageOf, TimeoutError, UnavailableError } from '../base/errors.js';
import type { Member } from './member.js';
import type { Roster } from './roster.js';
import type { RoutingPolicy } from './router.js';

export const debug = createDebug('spillway:balancer');

/** Hears what a balancer does, for metrics. */
export interface BalancerObserver {
  membersChanged(): void;
  timedOut(): void;
  failedOver(): void;
}

/** Everything that a balancer tells the outside: events, debug lines, and the wording of its errors. */
export class Report<T> {
  emitter!: object;
  readonly observers = new Set<BalancerObserver>();
  /** The priority of the tier that was last in use. */
  #priority: number | undefined;

  constructor(
    /** Starts every message about this balancer. */
    readonly label: string,
    private readonly roster: Roster<T>,
  ) {}

  membersChanged(): void {
    for (const observer of this.observers) observer.membersChanged();
  }

  routed(member: Member<T>): void {
    debug('%s: routing to %s', this.label, member.engine.label);
  }

  failed(member: Member<T>, error: Error): void {
    debug('%s: %s failed: %s', this.label, member.engine.label, messageOf(error));
    emitSafely(this.emitter, 'fail', error, member.engine.pool);
  }

  down(member: Member<T>, cause: Error): void {
    debug('%s: %s is down: %s', this.label, member.engine.label, messageOf(cause));
    emitSafely(this.emitter, 'down', member.engine.pool, cause);
  }

  up(member: Member<T>): void {
    debug('%s: %s is up', this.label, member.engine.label);
    emitSafely(this.emitter, 'up', member.engine.pool);
  }

  /** Notes the tier in use, and with `aloud` emits a change of it. */
  tier(aloud: boolean): void {
    const from = this.#priority;
    const to = (this.#priority = this.roster.serving?.priority ?? from);
    if (!aloud || from === undefined || to === undefined || from === to) return;
    const event = to > from ? 'failover' : 'failback';
    debug('%s: %s from priority %d to %d', this.label, event, from, to);
    if (to > from) for (const observer of this.observers) observer.failedOver();
    emitSafely(this.emitter, event, from, to);
  }

  unavailableError(): UnavailableError {
    const members = [...this.roster.members.values()];
    if (members.length === 0)
      return new UnavailableError(`${this.label} has no pools. Add one with add(pool, priority)`);
    const reasons = members.map(({ engine, health }) => `${engine.opts.name}: ${messageOf(health.lastError)}`);
    const errors = members.map(({ health }) => health.lastError);
    return new UnavailableError(`All servers are down. ${reasons.join('; ')}`, errors);
  }

  timeoutError(timeout: number, supervisor: RoutingPolicy | undefined): TimeoutError {
    for (const observer of this.observers) observer.timedOut();
    const serving = [...this.roster.members.values()].filter((member) => member.duty !== 'none');
    const failure = serving.find(({ engine }) => engine.creator.failure)?.engine.creator.failure;
    const cause = serving.length === 0 ? (supervisor?.absence() ?? this.unavailableError()) : failure;
    const obstacles = serving.map(({ engine }) => `${engine.opts.name}: ${engine.reporter.obstacle()}`).join('; ');
    const message = `${this.label}: acquire timed out after ${formatSpan(timeout)}: ${obstacles || messageOf(cause)}`;
    debug('%s', message);
    return new TimeoutError('acquire', message, cause);
  }
}
