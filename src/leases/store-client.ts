import { randomUUID } from 'node:crypto';
import { retryWithBackoff } from '../base/backoff.js';
import { now } from '../base/clock.js';
import { messageOf, TimeoutError, UnavailableError } from '../base/errors.js';
import { withDeadline } from '../base/hooks.js';
import type { LeaseDriver, LeaseRequest } from './driver.js';

const BACKOFF = { min: 50, max: 1000, factor: 2 };

/** A lease as the store has granted it. */
export interface Grant {
  readonly key: string;
  readonly token: number;
  readonly holder: string;
  /** When it was asked for. Its time is counted from here, so that it ends for us before it does for the store. */
  readonly askedAt: number;
}

/** A driver with a deadline on every call, errors that say what failed, and the release of what a failure leaves held. */
export class StoreClient {
  /** Why the last call failed; `undefined` if it did not. */
  failure: UnavailableError | undefined;
  readonly #retries = new Set<() => void>();
  /** The requests that failed but may have been carried out, each with when that stops mattering. */
  readonly #unconfirmed = new Map<LeaseRequest, number>();
  #stopped = false;

  constructor(
    private readonly driver: LeaseDriver,
    readonly label: string,
    private readonly timeout: number,
    private readonly onFailure: (error: Error) => void,
  ) {}

  /** A grant, or the milliseconds after which it is worth asking again. */
  async acquire(request: Omit<LeaseRequest, 'holder'>): Promise<Grant | number> {
    if (this.#unconfirmed.size > 0) await this.#undoUnconfirmed();
    const holder = randomUUID();
    const askedAt = now();
    const whole = { ...request, holder };
    const raw = (async () => this.driver.acquire(whole))();
    raw.catch(() => this.#markUnconfirmed(whole));
    try {
      const grant = await this.#call(() => raw);
      return grant.key === undefined ? grant.retryIn : { key: grant.key, token: grant.token, holder, askedAt };
    } catch (error) {
      raw.then(
        ({ key }) => key !== undefined && this.release({ key, holder }, Infinity),
        () => {},
      );
      throw error;
    }
  }

  extend({ key, holder }: Grant, ttl: number): Promise<boolean> {
    return this.#call(() => this.driver.extend(key, holder, ttl));
  }

  /** Never rejects. If the store cannot be reached, it goes on trying in the background until the time `until`. */
  async release({ key, holder }: Pick<Grant, 'key' | 'holder'>, until: number): Promise<boolean> {
    const attempt = (): Promise<boolean | undefined> =>
      this.#call(() => this.driver.release(key, holder)).catch(() => undefined);
    const released = await attempt();
    if (released === undefined) this.#retryInBackground(async () => now() >= until || (await attempt()) !== undefined);
    return released ?? false;
  }

  stop(): void {
    this.#stopped = true;
    for (const stop of this.#retries) stop();
  }

  /** Repeats `attempt` in the background until it answers `true`. */
  #retryInBackground(attempt: () => Promise<boolean>): void {
    if (this.#stopped) return;
    const stop = retryWithBackoff(async () => (await attempt()) && this.#retries.delete(stop), BACKOFF);
    this.#retries.add(stop);
  }

  #markUnconfirmed(request: LeaseRequest): void {
    const longest = request.candidates.reduce((most, { ttl }) => Math.max(most, ttl || Infinity), 0);
    this.#unconfirmed.set(request, now() + longest);
    if (this.#unconfirmed.size === 1)
      this.#retryInBackground(() =>
        this.#undoUnconfirmed().then(
          () => true,
          () => false,
        ),
      );
  }

  /** Sends each such request again, which gives what it took if it took anything, and releases that. */
  async #undoUnconfirmed(): Promise<void> {
    for (const [request, until] of this.#unconfirmed) {
      const { key } = now() < until ? await this.#call(() => this.driver.acquire(request)) : {};
      if (key !== undefined) await this.#call(() => this.driver.release(key, request.holder));
      this.#unconfirmed.delete(request);
    }
  }

  async #call<V>(call: () => Promise<V>): Promise<V> {
    try {
      const answer = await withDeadline(call(), { owner: this.label, phase: 'acquire', timeout: this.timeout });
      this.failure = undefined;
      return answer;
    } catch (error) {
      const why =
        error instanceof TimeoutError ? `no answer within driverTimeout (${this.timeout} ms)` : messageOf(error);
      this.failure = new UnavailableError(`${this.label}: the store is unavailable: ${why}`, [error]);
      this.onFailure(this.failure);
      throw this.failure;
    }
  }
}
