import { fairTimer } from '../base/clock.js';
import { askSafely } from '../base/emitter.js';
import type { Engine } from '../pool/engine.js';
import { ClosedError, toError } from '../base/errors.js';
import { callHook, checkFailed, passes, withDeadline } from '../base/hooks.js';
import { Loan } from '../pool/lease.js';
import type { Patron } from '../pool/source.js';
import type { Waiter } from '../pool/wait-queue.js';
import { Health, type Patient } from './health.js';
import type { Router } from './router.js';
import type { Tier } from './tier.js';

/** One pool in one balancer: the balancer's side of the `Patron` interface, and what a fall or a rise does. */
export class Member<T> implements Patron, Patient {
  claims = 0;
  /** Whether its tier is the one in use, may take overflow, or neither. A member that is down has `none`. */
  duty: 'serving' | 'overflow' | 'none' = 'none';
  /** Its neighbours while it is in its tier's ring. */
  before: Member<T> | undefined = undefined;
  after: Member<T> | undefined = undefined;
  readonly health: Health;
  #mustCreate = false;
  #closed = false;
  #cancelRevocation: (() => void) | undefined;

  constructor(
    private readonly router: Router<T>,
    readonly engine: Engine<T>,
    public tier: Tier<T>,
  ) {
    this.health = new Health(this, router.policy);
  }

  get up(): boolean {
    return this.health.up;
  }

  attach(): void {
    this.engine.patrons = [...this.engine.patrons, this];
    this.health.start();
    // A pool in backoff tries again now, so that the balancer learns how it is.
    if (this.engine.creator.failure !== undefined) this.engine.creator.forgive();
    this.engine.dispatch();
  }

  detach(): void {
    this.engine.patrons = this.engine.patrons.filter((patron) => patron !== this);
    this.health.stop();
    this.#cancelRevocation?.();
  }

  isDown(error: Error, source: 'create' | 'use'): boolean {
    return askSafely('isDown', () => this.router.policy.isDown(error, source), source === 'create');
  }

  /** Takes the member down if `isDown` picks `error`, and tells whether it does. */
  judge(error: Error, source: 'create' | 'use'): boolean {
    const down = this.isDown(error, source);
    if (down || source === 'create') this.router.report.failed(this, error);
    if (!down || (!this.up && source === 'use')) return down;
    if (this.up) this.#mustCreate = source === 'create';
    this.health.markDown(error);
    return true;
  }

  // Patron

  next(eager: boolean): Waiter | undefined {
    const { queue } = this.router;
    if (queue.size === 0 || this.duty === 'none') return undefined;
    const unclaimed = queue.size > this.router.claims;
    return unclaimed || this.claims > 0 || (eager && this.duty === 'serving') ? queue.first : undefined;
  }

  serve(waiter: Waiter): void {
    this.router.serve(this, waiter);
  }

  changed(): void {
    const { engine, router } = this;
    if (engine.queue.tracing) router.queue.tracing = true;
    if (engine.closing.state !== 'open') return this.#poolClosed();
    if (this.duty === 'none') return;
    this.tier.join(this);
    if (router.queue.size === 0) return;
    if (this.claims > 0 && engine.room < 0) router.claim(this, -Math.min(this.claims, -engine.room));
    router.route();
  }

  creationFailed(error: Error): void {
    this.judge(error, 'create');
  }

  #poolClosed(): void {
    const shuttingDown = this.router.closing.state !== 'open' && this.router.queue.size === 0;
    if (this.#closed || shuttingDown) return;
    this.#closed = true;
    this.health.stop();
    this.health.markDown(new ClosedError(`${this.engine.label} was drained`));
  }

  // Patient

  get checked(): boolean {
    return this.router.policy.check !== undefined;
  }

  async examine(signal: AbortSignal): Promise<Error | undefined> {
    const { check, checkTimeout: timeout } = this.router.policy;
    const { label: owner, pool, creator } = this.engine;
    try {
      if (check !== undefined) {
        const answer = await withDeadline(callHook(check, [pool]), { owner, phase: 'check', timeout, signal });
        if (!passes(answer)) throw checkFailed(owner, answer);
      }
    } catch (thrown) {
      const error = toError(thrown);
      if (!signal.aborted) this.router.report.failed(this, error);
      return error;
    }
    return !this.up && (this.#mustCreate || check === undefined) && !signal.aborted ? creator.probe() : undefined;
  }

  isLastResort(): boolean {
    return this.router.roster.serving === undefined;
  }

  fell(cause: Error): void {
    const { engine, router } = this;
    const { revokeAfter } = router.policy;
    router.reroute(() => {
      if (this.#closed) return router.report.down(this, cause);
      if (revokeAfter > 0) this.#cancelRevocation = fairTimer(() => engine.turnover.revoke(cause), revokeAfter);
      engine.creator.abort('is down');
      void engine.turnover.clear();
      engine.turnover.revoke(cause, (slot) => Loan.isRepeatable(slot.loan));
      router.report.down(this, cause);
    });
  }

  rose(): void {
    this.#mustCreate = false;
    this.#cancelRevocation?.();
    this.engine.creator.forgive();
    this.router.reroute(() => this.router.report.up(this));
    this.engine.dispatch();
  }
}
