import { backgroundTimer } from '../base/clock.js';
import { tellSafely } from '../base/emitter.js';
import { PromiseWaiter, WaitQueue, type AcquireSettings as Terms, type Waiter } from '../pool/internal.js';
import type { LeaseDriver } from './driver.js';

/** The most milliseconds between attempts, with a driver that tells of releases and with one that does not. */
const POLL = { watched: 1000, unwatched: 200 };
/** How many milliseconds the driver is still watched after the last waiter, since watching may cost a connection. */
const LINGER = 1000;

export interface LineTerms extends Terms {
  readonly ttl?: number;
  readonly onPosition?: (position: number) => unknown;
}

/** What the line needs from its pool. */
export interface Counter {
  /**
   * Tries once to lease a resource, and gives it to `deliver`, which tells whether it was still wanted. Gives the
   * milliseconds after which to try again if there was none. Rejects if it could not ask.
   */
  attempt(ttl: number | undefined, deliver: (lease: unknown) => boolean): Promise<number | undefined>;
  /** Whether waiting could mend an error of `attempt`. */
  isPassing(error: unknown): boolean;
  timedOut(timeout: number): Error;
  changed(): void;
}

/** This process's callers, in order of arrival. It asks the store for the first of them, one request at a time. */
export class Line {
  readonly queue: WaitQueue;
  /** Whether the last attempt found nothing free, so that callers are really waiting. */
  blocked = false;
  readonly #terms = new WeakMap<Waiter, LineTerms & { position?: number }>();
  /** Whether anybody in the line wants to know their place. */
  #curious = false;
  readonly #onSettled: Array<() => void> = [];
  #asking = false;
  #woken = false;
  #poll: NodeJS.Timeout | undefined;
  #linger: NodeJS.Timeout | undefined;
  #unwatch: (() => void) | undefined;

  constructor(
    timeout: number,
    private readonly driver: LeaseDriver,
    private readonly counter: Counter,
  ) {
    this.queue = new WaitQueue(timeout, { timedOut: (span) => counter.timedOut(span), abandoned: () => this.#moved() });
  }

  join(terms: LineTerms): Promise<unknown> {
    const waiter = new PromiseWaiter(true);
    this.#terms.set(waiter, { ...terms });
    this.#curious ||= terms.onPosition !== undefined;
    this.queue.add(waiter, terms);
    if (this.blocked) this.#tell(waiter, this.queue.size);
    else this.wake();
    this.counter.changed();
    return waiter.promise;
  }

  /** Resolves when those in the line have all been served, or one of them has found nothing free. */
  async settled(): Promise<void> {
    if (this.queue.size > 0 && !this.blocked) await new Promise<void>((resolve) => this.#onSettled.push(resolve));
  }

  /** A resource may be free. */
  readonly wake = (): void => {
    this.#woken = true;
    if (!this.#asking) void this.#ask();
  };

  stop(): void {
    this.queue.stopTimer();
    clearTimeout(this.#poll);
    clearTimeout(this.#linger);
    this.#unwatch?.();
    this.#unwatch = undefined;
  }

  async #ask(): Promise<void> {
    const { queue, counter } = this;
    this.#asking = true;
    clearTimeout(this.#poll);
    for (let waiter = queue.first; waiter !== undefined && this.#woken; waiter = queue.first) {
      this.#woken = false;
      const retryIn = await this.#askFor(waiter);
      if (retryIn === undefined) this.#woken = true;
      else if (queue.size > 0) this.#block(retryIn);
      this.#moved();
    }
    this.#asking = false;
    counter.changed();
  }

  async #askFor(waiter: Waiter): Promise<number | undefined> {
    const { queue, counter } = this;
    try {
      const { ttl } = this.#terms.get(waiter)!;
      return await counter.attempt(ttl, (lease) => {
        // In a long line the first often times out during the request, and then the next must not go empty-handed.
        const { first } = queue;
        if (first === undefined || this.#terms.get(first)!.ttl !== ttl) return false;
        queue.remove(first);
        first.resolve(lease);
        return true;
      });
    } catch (error) {
      if (counter.isPassing(error)) return POLL.unwatched;
      if (queue.first === waiter) queue.reject(waiter, error);
      return undefined;
    }
  }

  #block(retryIn: number): void {
    this.blocked = true;
    tellSafely('The watch of a lease driver', () => void (this.#unwatch ??= this.driver.watch?.(this.wake)));
    const longest = (this.#unwatch ? POLL.watched : POLL.unwatched) * (1 - Math.random() / 2);
    clearTimeout(this.#poll);
    this.#poll = backgroundTimer(this.wake, Math.max(1, Math.min(retryIn, longest)));
  }

  #moved(): void {
    if (this.queue.size === 0 || this.blocked) for (const resolve of this.#onSettled.splice(0)) resolve();
    if (this.queue.size === 0) {
      this.blocked = this.#curious = false;
      clearTimeout(this.#poll);
      clearTimeout(this.#linger);
      if (this.#unwatch) this.#linger = backgroundTimer(() => this.queue.size === 0 && this.stop(), LINGER);
    } else if (this.blocked && this.#curious) {
      const waiters = this.queue.inOrder();
      // A listener may abort a waiter, and then the places are told afresh.
      waiters.forEach((waiter, index) => this.queue.size >= waiters.length && this.#tell(waiter, index + 1));
    }
    this.counter.changed();
  }

  #tell(waiter: Waiter, position: number): void {
    const terms = this.#terms.get(waiter)!;
    const { onPosition } = terms;
    if (onPosition === undefined || terms.position === position) return;
    terms.position = position;
    tellSafely('onPosition', () => onPosition(position));
  }
}
