import { backgroundTimer } from '../base/clock.js';
import { inBackground } from '../base/context.js';
import { tellSafely } from '../base/emitter.js';
import { UnavailableError } from '../base/errors.js';
import { PromiseWaiter, WaitQueue, type AcquireSettings, type Waiter } from '../pool/internal.js';
import type { LeaseDriver } from './driver.js';

/** The most milliseconds between attempts, with a driver that tells of releases and with one that does not. */
const POLL = { watched: 1000, unwatched: 200 };
/** How many milliseconds the driver is still watched after the last waiter, since watching may cost a connection. */
const UNWATCH_DELAY = 1000;

export interface LeaseWaitSettings extends AcquireSettings {
  readonly ttl?: number;
  readonly onPosition?: (position: number) => unknown;
}

/** Where the queue gets its leases, and whom it tells of changes. */
interface LeaseSource<L> {
  /**
   * Tries once to lease a resource, and gives it to `deliver`, which tells whether it was still wanted. Gives the
   * milliseconds after which to try again if there was none. Rejects if it could not ask; waiting may mend only
   * an `UnavailableError`.
   */
  attempt(ttl: number | undefined, deliver: (lease: L) => boolean): Promise<number | undefined>;
  timedOut(timeout: number): Error;
  changed(): void;
}

/** This process's callers, in order of arrival. It asks the store for the first of them, one request at a time. */
export class LeaseQueue<L> {
  readonly waiters: WaitQueue;
  /** Whether the last attempt found nothing free, so that callers are really waiting. */
  blocked = false;
  readonly #settings = new WeakMap<Waiter, LeaseWaitSettings & { position?: number }>();
  /** Whether anybody in the queue wants to know their place. */
  #reportsPositions = false;
  readonly #onSettled: Array<() => void> = [];
  #asking = false;
  #woken = false;
  #pollTimer: NodeJS.Timeout | undefined;
  #unwatchTimer: NodeJS.Timeout | undefined;
  #unwatch: (() => void) | undefined;

  constructor(
    timeout: number,
    private readonly driver: Pick<LeaseDriver, 'watch'>,
    private readonly source: LeaseSource<L>,
  ) {
    this.waiters = new WaitQueue(timeout, {
      timedOut: (span) => source.timedOut(span),
      abandoned: () => this.#afterMove(),
    });
  }

  add(settings: LeaseWaitSettings): Promise<L> {
    const waiter = new PromiseWaiter(true);
    this.#settings.set(waiter, { ...settings });
    this.#reportsPositions ||= settings.onPosition !== undefined;
    this.waiters.add(waiter, settings);
    if (this.blocked) this.#reportPosition(waiter, this.waiters.size);
    else this.wake();
    this.source.changed();
    return waiter.promise as Promise<L>;
  }

  /** Resolves when those in the queue have all been served, or one of them has found nothing free. */
  async settled(): Promise<void> {
    if (this.waiters.size > 0 && !this.blocked) await new Promise<void>((resolve) => this.#onSettled.push(resolve));
  }

  /** A resource may be free. */
  readonly wake = (): void => {
    this.#woken = true;
    // One loop serves all the callers, so it runs in the async context of none.
    if (!this.#asking) void inBackground(() => this.#ask());
  };

  stop(): void {
    this.waiters.stopTimer();
    clearTimeout(this.#pollTimer);
    clearTimeout(this.#unwatchTimer);
    this.#unwatch?.();
    this.#unwatch = undefined;
  }

  async #ask(): Promise<void> {
    const { waiters, source } = this;
    this.#asking = true;
    clearTimeout(this.#pollTimer);
    for (let waiter = waiters.first; waiter !== undefined && this.#woken; waiter = waiters.first) {
      this.#woken = false;
      const retryIn = await this.#askFor(waiter);
      if (retryIn === undefined) this.#woken = true;
      else if (waiters.size > 0) this.#block(retryIn);
      this.#afterMove();
    }
    this.#asking = false;
    source.changed();
  }

  async #askFor(waiter: Waiter): Promise<number | undefined> {
    const { waiters, source } = this;
    try {
      const { ttl } = this.#settings.get(waiter)!;
      return await source.attempt(ttl, (lease) => {
        // In a long queue the first often times out during the request, and then the next must not go empty-handed.
        const { first } = waiters;
        if (first === undefined || this.#settings.get(first)!.ttl !== ttl) return false;
        waiters.remove(first);
        first.resolve(lease);
        return true;
      });
    } catch (error) {
      if (error instanceof UnavailableError) return POLL.unwatched;
      if (waiters.first === waiter) waiters.reject(waiter, error);
      return undefined;
    }
  }

  #block(retryIn: number): void {
    this.blocked = true;
    tellSafely('The watch of a lease driver', () => void (this.#unwatch ??= this.driver.watch?.(this.wake)));
    const longest = (this.#unwatch ? POLL.watched : POLL.unwatched) * (1 - Math.random() / 2);
    clearTimeout(this.#pollTimer);
    this.#pollTimer = backgroundTimer(this.wake, Math.max(1, Math.min(retryIn, longest)));
  }

  #afterMove(): void {
    if (this.waiters.size === 0 || this.blocked) for (const resolve of this.#onSettled.splice(0)) resolve();
    if (this.waiters.size === 0) {
      this.blocked = this.#reportsPositions = false;
      clearTimeout(this.#pollTimer);
      clearTimeout(this.#unwatchTimer);
      if (this.#unwatch)
        this.#unwatchTimer = backgroundTimer(() => this.waiters.size === 0 && this.stop(), UNWATCH_DELAY);
    } else if (this.blocked && this.#reportsPositions) {
      const ordered = this.waiters.inOrder();
      // A listener may abort a waiter, and then the places are told afresh.
      ordered.forEach(
        (waiter, index) => this.waiters.size >= ordered.length && this.#reportPosition(waiter, index + 1),
      );
    }
    this.source.changed();
  }

  #reportPosition(waiter: Waiter, position: number): void {
    const settings = this.#settings.get(waiter)!;
    const { onPosition } = settings;
    if (onPosition === undefined || settings.position === position) return;
    settings.position = position;
    tellSafely('onPosition', () => onPosition(position));
  }
}
