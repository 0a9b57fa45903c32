import { retryWithBackoff } from '../base/backoff.js';
import { backgroundTimer, now } from '../base/clock.js';
import type { Engine } from './engine.js';
import { ClosedError, PoolError, TimeoutError, toError } from '../base/errors.js';
import { callHook, withDeadline } from '../base/hooks.js';

const CALLBACK_HINT = ' (it neither called its callback nor settled a promise)';

/** After this many resources have died new and unused, even callers wait for the rest to end. */
const STILLBORN_LIMIT = 10;

/** A limit on resources that several pools share. */
export interface Quota {
  /** The pool would start `count` creations, 0 included. Gives the number that it may start now. */
  request(count: number): number;
  /** Why the pool is being held back, if it is. */
  obstacle(): string | undefined;
}

/** Decides when a pool creates resources, and runs those creations. */
export class Creator<T> {
  /** Why the last creation failed. While it is set there is one creation at a time. */
  failure: Error | undefined;
  quota: Quota | undefined;
  readonly #engine: Engine<T>;
  readonly #inFlight = new Set<AbortController>();
  /** Each hears how the next creation ends. */
  #probes: Array<(error: Error | undefined) => void> = [];
  #stopBackoff: (() => void) | undefined;
  /** Rises on `clear`, which outdates the resources of the creations in flight. */
  #generation = 0;
  /** The resources that have died new and unused during this rest. */
  #stillborn = 0;
  #rest: NodeJS.Timeout | undefined;
  #restLength = 0;
  #restedAt = -Infinity;

  constructor(engine: Engine<T>) {
    this.#engine = engine;
  }

  get backingOff(): boolean {
    return this.#stopBackoff !== undefined;
  }

  /** Starts the creations that are both needed and allowed. */
  fill(): void {
    const { inventory, opts, queue } = this.#engine;
    let count = Math.min(this.#shortfall(), opts.max - inventory.total, opts.maxCreating - inventory.creating);
    if (this.failure !== undefined) {
      // Without fault tolerance each caller gets an attempt of its own, which is not a retry.
      const mayTry = !this.backingOff || (!opts.faultTolerance && queue.size > 0);
      count = Math.min(count, mayTry ? 1 - inventory.creating : 0);
    }
    if (this.quota !== undefined) count = this.quota.request(Math.max(0, count));
    for (; count > 0; count--) void this.#create();
    if (this.#probes.length > 0 && inventory.creating === 0) this.#createForProbe();
  }

  /** Finds out whether creation works now, whatever the backoff. Gives the error if it does not. */
  probe(): Promise<Error | undefined> {
    return new Promise((resolve) => {
      this.#probes.push(resolve);
      this.#engine.dispatch();
    });
  }

  /** Forgets past failures and the creation that may be stuck on them, because the server is known to be back. */
  forgive(): void {
    this.abort('is back');
    this.#recover();
  }

  outdate(): void {
    this.#generation++;
  }

  /** Pauses refilling after a resource died new and unused, or a server that accepts and closes would be hammered. */
  rest(): void {
    this.#stillborn++;
    if (this.#rest !== undefined) return;
    const { min, max, factor } = this.#engine.opts.backoff;
    this.#restLength = now() - this.#restedAt > 2 * max ? min : Math.min(max, this.#restLength * factor);
    this.#restedAt = now();
    this.#rest = backgroundTimer(() => {
      this.#rest = undefined;
      this.#stillborn = 0;
      this.#engine.dispatch();
    }, this.#restLength);
  }

  /** Gives up on the creations in flight, which does not count as their failure. The pool or its server `why`. */
  abort(why: string): void {
    const reason = new ClosedError(`${this.#engine.label} ${why}, so a creation was given up`);
    for (const controller of this.#inFlight) controller.abort(reason);
  }

  stop(): void {
    this.#recover();
    clearTimeout(this.#rest);
    this.#answerProbes(new ClosedError(`${this.#engine.label} is closed`));
  }

  /** How many more resources the callers, `min` and `minIdle` need. */
  #shortfall(): number {
    const { inventory, opts, demand, state, preparing } = this.#engine;
    const forCallers = demand - preparing - inventory.idle.size - inventory.creating;
    if (this.#stillborn >= STILLBORN_LIMIT) return 0;
    if (state !== 'open' || this.#rest !== undefined) return forCallers;
    const spare = inventory.idle.size + inventory.checking + inventory.creating - demand;
    return Math.max(forCallers, opts.min - inventory.size, opts.minIdle - spare);
  }

  /** A pool that is full of stuck loans must still be probed. That one resource may exceed `max`; it is never lent. */
  #createForProbe(): void {
    const { inventory, opts, state } = this.#engine;
    if (state !== 'open') return;
    if (inventory.total < opts.max || inventory.total === inventory.lent) void this.#create();
    else if (inventory.destroying === 0 && inventory.idle.first)
      void this.#engine.retire(inventory.idle.first, 'surplus');
  }

  async #create(): Promise<void> {
    const engine = this.#engine;
    const controller = new AbortController();
    const [generation, started] = [this.#generation, now()];
    engine.inventory.creating++;
    this.#inFlight.add(controller);
    let resource: T | undefined;
    let failure: Error | undefined;
    try {
      resource = await this.#callCreate(controller);
      this.#assertNew(resource);
    } catch (error) {
      failure = toError(error);
    }
    engine.inventory.creating--;
    this.#inFlight.delete(controller);

    if (failure === undefined) {
      this.#recover();
      this.#answerProbes(undefined);
      engine.turnover.admit(resource as T, now() - started, generation !== this.#generation);
    } else if (controller.signal.reason instanceof ClosedError) {
      engine.dispatch();
    } else {
      this.#backOff(failure);
      this.#answerProbes(failure);
      engine.creationFailed(failure);
    }
  }

  async #callCreate(controller: AbortController): Promise<T> {
    // The slot is reserved already. The hook runs a moment later, so never inside a constructor or a dispatch.
    await undefined;
    const { signal } = controller;
    signal.throwIfAborted();
    const { create, args, creationTimeout: timeout } = this.#engine.opts;
    const discard = (resource: unknown): void => this.#engine.turnover.discard(resource as T);
    const raw = Promise.resolve(callHook(create, args, { signal, onSurplus: discard }) as T);
    const hint = create.length > args.length && create.constructor === Function ? CALLBACK_HINT : '';
    try {
      return await withDeadline(raw, { owner: this.#engine.label, phase: 'create', timeout, hint, signal });
    } catch (error) {
      raw.then(discard, () => {});
      if (error instanceof TimeoutError) controller.abort(error);
      throw error;
    }
  }

  #assertNew(resource: T): void {
    const held = this.#engine.inventory.slots.has(resource);
    if (!held && resource !== undefined && resource !== null) return;
    const what = held ? 'a resource that the pool already holds' : String(resource);
    const message = `${this.#engine.label}: create gave ${what}. It must give a new resource each time`;
    throw new PoolError('ERR_POOL_INVALID_RESOURCE', message);
  }

  #backOff(failure: Error): void {
    this.failure = failure;
    this.#stopBackoff ??= retryWithBackoff(() => this.#retry(), this.#engine.opts.backoff);
  }

  /** One step of the backoff. Tells whether the backoff is over. */
  async #retry(): Promise<boolean> {
    const engine = this.#engine;
    const { inventory, opts } = engine;
    if (inventory.creating > 0) return false;
    const needed = this.#shortfall() > 0 || engine.awaitedByPatron;
    if (needed && inventory.total < opts.max && (this.quota?.request(1) ?? 1) > 0) {
      await this.#create();
      return false;
    }
    this.#stopBackoff = undefined;
    engine.dispatch();
    return true;
  }

  #recover(): void {
    this.failure = undefined;
    this.#stopBackoff?.();
    this.#stopBackoff = undefined;
  }

  #answerProbes(error: Error | undefined): void {
    for (const answer of this.#probes.splice(0)) answer(error);
  }
}
