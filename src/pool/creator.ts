import { retryWithBackoff } from '../base/backoff.js';
import { backgroundTimer, now } from '../base/clock.js';
import type { Closing } from '../base/closing.js';
import { inBackground } from '../base/context.js';
import { ClosedError, PoolError, TimeoutError, toError } from '../base/errors.js';
import { callHook, withDeadline } from '../base/hooks.js';
import type { Demand } from './demand.js';
import type { Inventory, Slot } from './inventory.js';
import type { DestroyReason } from './loan.js';
import type { Settings } from './options.js';

const CALLBACK_HINT = ' (it neither called its callback nor settled a promise)';

/** After this many resources have died new and unused, even callers wait for the pause to end. */
const MOST_EARLY_DEATHS = 10;

/** The reasons for which a new resource's loss says nothing about its server. */
const POOL_DECISIONS: readonly DestroyReason[] = ['idle', 'lifetime', 'cleared', 'surplus', 'late', 'drained'];

/** A limit on resources that several pools share. */
export interface Quota {
  /** The pool would start `count` creations, 0 included. Gives the number that it may start now. */
  request(count: number): number;
  /** The most loans that the pool can have without a release in another. */
  capacity(): number;
  /** Why the pool is being held back, if it is. */
  obstacle(): string | undefined;
}

export interface CreatorListener<T> {
  /** A resource took `took` milliseconds to create. `outdated` if that began before a `clear`. */
  created(resource: T, took: number, outdated: boolean): void;
  /** `create` delivered this after its timeout, or as a second answer. */
  unwanted(resource: T): void;
  failed(error: Error): void;
  /** An idle resource is in the way of a probe. */
  evict(slot: Slot<T>): void;
  changed(): void;
}

/** Decides when a pool creates resources, and runs those creations. */
export class Creator<T> {
  /** Why the last creation failed. While it is set there is one creation at a time. */
  failure: Error | undefined;
  quota: Quota | undefined;
  readonly #inFlight = new Set<AbortController>();
  /** Each hears how the next creation ends. */
  readonly #probes = new Set<(error: Error | undefined) => void>();
  #stopBackoff: (() => void) | undefined;
  /** Rises on `clear`, which outdates the resources of the creations in flight. */
  #generation = 0;
  /** The resources that have died new and unused during this pause. */
  #earlyDeaths = 0;
  #pause: NodeJS.Timeout | undefined;
  #pauseLength = 0;
  #pausedAt = -Infinity;

  constructor(
    private readonly settings: Settings<T>,
    private readonly inventory: Inventory<T>,
    private readonly demand: Demand,
    private readonly closing: Pick<Closing, 'state'>,
    private readonly listener: CreatorListener<T>,
  ) {}

  get backingOff(): boolean {
    return this.#stopBackoff !== undefined;
  }

  /** Starts the creations that are both needed and allowed. */
  fill(): void {
    for (let count = this.#allow(this.#shortfall()); count > 0; count--) void this.#create();
    if (this.#probes.size > 0 && this.inventory.creating === 0) this.#createForProbe();
  }

  /** Creates one resource that is not needed yet, if that is allowed. Resolves when that is over. */
  createSpare(): Promise<void> | undefined {
    return this.#allow(1) > 0 ? this.#create() : undefined;
  }

  /** Finds out whether creation works now, whatever the backoff. Gives the error if it does not. */
  probe(signal: AbortSignal): Promise<Error | undefined> {
    return new Promise((resolve) => {
      const cancel = (): void => answer(signal.reason);
      const answer = (error: Error | undefined): void => {
        this.#probes.delete(answer);
        signal.removeEventListener('abort', cancel);
        resolve(error);
      };
      signal.addEventListener('abort', cancel);
      this.#probes.add(answer);
      this.listener.changed();
    });
  }

  /** Forgets past failures, so that the next creation is tried at once. */
  resetBackoff(): void {
    this.failure = undefined;
    this.#stopBackoff?.();
    this.#stopBackoff = undefined;
  }

  outdate(): void {
    this.#generation++;
  }

  /** Pauses refilling after a resource died new and unused, or a server that accepts and closes would be hammered. */
  noteLoss(slot: Slot<T>, reason: DestroyReason): void {
    const { min, max, factor } = this.settings.current.backoff;
    if (slot.uses > 0 || now() - slot.createdAt >= max || POOL_DECISIONS.includes(reason)) return;
    this.#earlyDeaths++;
    if (this.#pause !== undefined || this.closing.state === 'closed') return;
    this.#pauseLength = now() - this.#pausedAt > 2 * max ? min : Math.min(max, this.#pauseLength * factor);
    this.#pausedAt = now();
    this.#pause = backgroundTimer(() => {
      this.#pause = undefined;
      this.#earlyDeaths = 0;
      this.listener.changed();
    }, this.#pauseLength);
  }

  /** Gives up on the creations in flight, which does not count as their failure. The pool or its server `why`. */
  abort(why: string): void {
    const reason = new ClosedError(`${this.settings.label} ${why}, so a creation was given up`);
    for (const controller of [...this.#inFlight]) inBackground(() => controller.abort(reason));
  }

  stop(): void {
    this.resetBackoff();
    clearTimeout(this.#pause);
    for (const answer of this.#probes) answer(new ClosedError(`${this.settings.label} is closed`));
  }

  /** How many more resources the callers, `min` and `minIdle` need. */
  #shortfall(): number {
    const { idle, checking, creating, preparing, size } = this.inventory;
    const { min, minIdle } = this.settings.current;
    const forCallers = this.demand.size - preparing - idle.size - creating;
    if (this.#earlyDeaths >= MOST_EARLY_DEATHS) return 0;
    if (this.closing.state !== 'open' || this.#pause !== undefined) return forCallers;
    return Math.max(forCallers, min - size, minIdle - (idle.size + checking + creating - this.demand.size));
  }

  /** How many of the `wanted` creations may start now. */
  #allow(wanted: number): number {
    const { total, creating } = this.inventory;
    const { max, maxCreating, faultTolerance } = this.settings.current;
    let count = Math.min(wanted, max - total, maxCreating - creating);
    if (this.failure !== undefined) {
      // Without fault tolerance each caller gets an attempt of its own, which is not a retry.
      const mayTry = !this.backingOff || (!faultTolerance && this.demand.queue.size > 0);
      count = Math.min(count, mayTry ? 1 - creating : 0);
    }
    return this.quota === undefined ? count : this.quota.request(Math.max(0, count));
  }

  /** A pool that is full of stuck loans must still be probed. That one resource may exceed `max`; it is never lent. */
  #createForProbe(): void {
    const { total, lent, destroying, idle } = this.inventory;
    if (this.closing.state !== 'open') return;
    if (total < this.settings.current.max || total === lent) void this.#create();
    else if (destroying === 0 && idle.first !== undefined) this.listener.evict(idle.first);
  }

  async #create(): Promise<void> {
    const controller = new AbortController();
    const [generation, started] = [this.#generation, now()];
    this.inventory.creating++;
    this.#inFlight.add(controller);
    let resource: T | undefined;
    let failure: Error | undefined;
    try {
      // A resource outlives the caller who needed it, and so would any async context that it was made in.
      resource = await inBackground(() => this.#callCreate(controller));
      this.#assertNew(resource);
    } catch (error) {
      failure = toError(error);
    }
    this.inventory.creating--;
    this.#inFlight.delete(controller);
    if (failure !== undefined && controller.signal.reason instanceof ClosedError) return this.listener.changed();

    for (const answer of this.#probes) answer(failure);
    if (failure === undefined) {
      this.resetBackoff();
      return this.listener.created(resource as T, now() - started, generation !== this.#generation);
    }
    this.failure = failure;
    this.#stopBackoff ??= retryWithBackoff(() => this.#retry(), this.settings.current.backoff);
    this.listener.failed(failure);
  }

  async #callCreate(controller: AbortController): Promise<T> {
    // The slot is reserved already. The hook runs a moment later, so never inside a constructor or a dispatch.
    await undefined;
    const { signal } = controller;
    signal.throwIfAborted();
    const { create, args, creationTimeout: timeout } = this.settings.current;
    const discard = (resource: unknown): void => {
      if (this.#isNew(resource as T)) this.listener.unwanted(resource as T);
    };
    const raw = Promise.resolve(callHook(create, args, { signal, onSurplus: discard }) as T);
    const hint = create.length > args.length && create.constructor === Function ? CALLBACK_HINT : '';
    try {
      return await withDeadline(raw, { owner: this.settings.label, phase: 'create', timeout, hint, signal });
    } catch (error) {
      raw.then(discard, () => {});
      if (error instanceof TimeoutError) controller.abort(error);
      throw error;
    }
  }

  #isNew(resource: T): boolean {
    return resource !== undefined && resource !== null && !this.inventory.slots.has(resource);
  }

  #assertNew(resource: T): void {
    if (this.#isNew(resource)) return;
    const what = this.inventory.slots.has(resource) ? 'a resource that the pool already holds' : String(resource);
    const message = `${this.settings.label}: create gave ${what}. It must give a new resource each time`;
    throw new PoolError('ERR_POOL_INVALID_RESOURCE', message);
  }

  /** One step of the backoff. Tells whether the backoff is over. */
  async #retry(): Promise<boolean> {
    const { inventory, demand } = this;
    if (inventory.creating > 0) return false;
    const needed = this.#shortfall() > 0 || demand.listeners.some((listener) => listener.next(false) !== undefined);
    if (needed && inventory.total < this.settings.current.max && (this.quota?.request(1) ?? 1) > 0) {
      await this.#create();
      return false;
    }
    this.#stopBackoff = undefined;
    this.listener.changed();
    return true;
  }
}
