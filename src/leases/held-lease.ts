import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { backgroundTimer, keepAlive, now } from '../base/clock.js';
import { RevokedError } from '../base/errors.js';
import { duration, type Duration } from '../base/input.js';
import type { Grant, StoreClient } from './store-client.js';

/** The sole right to one resource, for a time. Once it is over, its methods have no effect. */
export interface TimedLease<T> extends AsyncDisposable {
  readonly resource: T;
  readonly key: string;
  /** Higher than that of every earlier lease of this resource. Send it along, and have the resource refuse lower ones. */
  readonly token: number;
  /** Aborts, with a `RevokedError`, when the lease expires or is lost. */
  readonly signal: AbortSignal;
  /** Frees the resource. `false` if the lease was over, or the store could not be told. It never rejects. */
  release(callback?: Callback<boolean>): Promise<boolean>;
  /** Makes the lease last `ttl` from now; by default, its last ttl. `false` if it was over. */
  extend(callback?: Callback<boolean>): Promise<boolean>;
  extend(ttl: Duration | undefined, callback?: Callback<boolean>): Promise<boolean>;
}

/** Hears that a lease is over. `freed` settles when the store has been told, or could not be. */
type EndListener = (key: string, lost: boolean, freed: Promise<unknown>) => void;

/** A lease that this process holds: its expiry, its renewals and its end. */
export class HeldLease<T> implements TimedLease<T> {
  readonly resource: T;
  readonly key: string;
  readonly token: number;
  readonly #grant: Grant;
  readonly #store: StoreClient;
  readonly #onEnd: EndListener;
  readonly #controller = new AbortController();
  #ttl: number;
  #until = Infinity;
  #ended = false;
  #renewing = false;
  #expiry: NodeJS.Timeout | undefined;
  #renewal: NodeJS.Timeout | undefined;
  /** Extensions go one at a time, so that the last to be answered is the last that the store applied. */
  #extending: Promise<unknown> = Promise.resolve();

  constructor(resource: T, grant: Grant, ttl: number, store: StoreClient, onEnd: EndListener) {
    this.resource = resource;
    this.key = grant.key;
    this.token = grant.token;
    this.#grant = grant;
    this.#store = store;
    this.#onEnd = onEnd;
    this.#ttl = ttl;
    this.#expireAt(grant.askedAt + (ttl || Infinity));
  }

  get signal(): AbortSignal {
    this.#isLive();
    return this.#controller.signal;
  }

  release(callback?: Callback<boolean>): Promise<boolean> {
    return performPlain(async () => this.#isLive() && keepAlive(this.#end(undefined)), callback);
  }

  extend(ttl?: unknown, callback?: unknown): Promise<boolean> {
    const action = (given: unknown): Promise<boolean> =>
      keepAlive(this.#extend(given === undefined ? undefined : duration(given, 'The ttl of extend')));
    return perform(action, ttl, callback);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.release();
  }

  /** Extends the lease at every third of its ttl, so that it outlives one failed renewal. */
  static renew(lease: HeldLease<unknown>): void {
    lease.#renewing = true;
    clearTimeout(lease.#renewal);
    if (lease.#ended || lease.#ttl === 0) return;
    const delay = Math.min(lease.#ttl, lease.#until - now()) / 3;
    lease.#renewal = backgroundTimer(() => void lease.#extend(undefined), Math.max(delay, lease.#ttl / 20));
  }

  static revoke(lease: HeldLease<unknown>, why: string): void {
    if (lease.#ended) return;
    const { label, failure } = lease.#store;
    void lease.#end(new RevokedError(`${label}: the lease ${why}`, failure));
  }

  #extend(given: number | undefined): Promise<boolean> {
    const extension = this.#extending.then(async () => {
      if (!this.#isLive()) return false;
      const ttl = given ?? this.#ttl;
      const until = now() + (ttl || Infinity);
      // A shorter ttl may take effect even if the answer is lost.
      this.#expireAt(Math.min(this.#until, until));
      if (!(await this.#store.extend(this.#grant, ttl))) HeldLease.revoke(this, 'was lost');
      if (this.#ended) return false;
      this.#ttl = ttl;
      this.#expireAt(until);
      return true;
    });
    this.#extending = extension.catch(() => {}).then(() => this.#renewing && HeldLease.renew(this));
    return extension;
  }

  #expireAt(until: number): void {
    this.#until = until;
    clearTimeout(this.#expiry);
    if (until < Infinity)
      this.#expiry = backgroundTimer(() => this.#isLive() && this.#expireAt(until), Math.max(0, until - now()));
  }

  /** Looks at the clock, since a process that was paused runs its code before its timers. */
  #isLive(): boolean {
    if (now() >= this.#until) HeldLease.revoke(this, 'expired');
    return !this.#ended;
  }

  #end(loss: RevokedError | undefined): Promise<boolean> {
    this.#ended = true;
    clearTimeout(this.#expiry);
    clearTimeout(this.#renewal);
    if (loss !== undefined) this.#controller.abort(loss);
    const freed = this.#store.release(this.#grant, this.#until);
    this.#onEnd(this.key, loss !== undefined, freed);
    return freed;
  }
}
