import { randomUUID } from 'node:crypto';
import { retryWithBackoff } from '../pool/backoff.js';
import { now } from '../pool/clock.js';
import { messageOf, TimeoutError, UnavailableError } from '../pool/errors.js';
import { withDeadline } from '../pool/hooks.js';
import type { LeaseDriver, LeaseRequest } from './driver.js';

/** A lease as the store has granted it. */
export interface Grant {
  readonly key: string;
  readonly token: number;
  readonly holder: string;
  /** When it was asked for. Its time is counted from here, so that it ends for us before it does for the store. */
  readonly askedAt: number;
}

/** A driver with a deadline on every call, errors that say what failed, and care for what a failure leaves held. */
export class Store {
  /** Why the last call failed; `undefined` if it did not. */
  failure: UnavailableError | undefined;
  readonly #retries = new Set<() => void>();
  #stopped = false;

  constructor(
    readonly driver: LeaseDriver,
    private readonly label: string,
    private readonly timeout: number,
    private readonly onFailure: (error: Error) => void,
  ) {}

  /** A grant, or the milliseconds after which it is worth asking again. */
  async acquire(request: Omit<LeaseRequest, 'holder'>): Promise<Grant | number> {
    const holder = randomUUID();
    const askedAt = now();
    const raw = (async () => this.driver.acquire({ ...request, holder }))();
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
    if (released !== undefined || this.#stopped) return released ?? false;
    const again = async (): Promise<boolean> =>
      (now() >= until || (await attempt()) !== undefined) && this.#retries.delete(stop);
    const stop = retryWithBackoff(again, { min: 50, max: 1000, factor: 2 });
    this.#retries.add(stop);
    return false;
  }

  stop(): void {
    this.#stopped = true;
    for (const stop of this.#retries) stop();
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
