import { PoolError } from '../base/errors.js';
import { badInput, callable, count, flag, readOptions, type Numeric } from '../base/input.js';
import { captureTrace, type Trace } from '../pool/internal.js';

/** The options of an `ObjectPool`. Its hooks are synchronous; what one throws reaches the caller. */
export interface ObjectPoolOptions<T> {
  /** Makes an object. */
  create: () => T;
  /** The objects to make at the start and on `reset`. Default: 0. */
  initialSize?: Numeric;
  /** The most free objects to keep. It does not limit reservations. Default: 1024, or `initialSize` if higher. */
  maxSize?: Numeric;
  /** Runs on an object before `reserve` gives it out. */
  onReserve?: (object: T) => void;
  /** Runs on an object when it is released. */
  onRelease?: (object: T) => void;
  /** Records where each object was reserved, for `outstanding`. It is slow. Default: `false`. */
  debug?: boolean;
}

const READERS = {
  create: callable<() => unknown>,
  initialSize: count(0),
  maxSize: count(0),
  onReserve: callable<() => unknown>,
  onRelease: callable<() => unknown>,
  debug: flag,
};

class Identity {
  constructor(object: object) {
    return object;
  }
}

/**
 * A private field on the user's object, which says who has lent it out. Users cannot see it, and it is much faster
 * than a `WeakSet`. A constructor that returns its argument is how a field gets onto a foreign object.
 */
class Tag extends Identity {
  /** A small integer, which is cheaper to store than a reference; 0 while the object is free. */
  #lender = 0;

  /** `false` if the object has a tag already. */
  static attach(object: object): boolean {
    return !(#lender in object) && new Tag(object) === object;
  }

  static lend(object: object, lender: number): void {
    (object as Tag).#lender = lender;
  }

  static takeBack(object: object, lender: number): boolean {
    if (!(#lender in object) || object.#lender !== lender) return false;
    object.#lender = 0;
    return true;
  }
}

let generations = 0;

/** A synchronous free list, to spare the garbage collector. It holds no reference to a reserved object. */
export class ObjectPool<T extends object> {
  readonly #create: () => T;
  readonly #onReserve: ((object: T) => void) | undefined;
  readonly #onRelease: ((object: T) => void) | undefined;
  readonly #initialSize: number;
  readonly #maxSize: number;
  /** With `debug`: a weak reference to each reserved object, and where it was reserved. */
  readonly #traces: { byObject: WeakMap<T, WeakRef<T>>; all: Map<WeakRef<T>, Trace> } | undefined;
  #free: T[] = [];
  #borrowed = 0;
  /** What reserved objects are tagged with. `reset` replaces it, which disowns them all. */
  #generation = 0;

  constructor(options: ObjectPoolOptions<T>) {
    const given = readOptions('ObjectPool', options, READERS, { min: 'initialSize', max: 'maxSize' }) as Partial<
      ObjectPoolOptions<T>
    >;
    this.#create = callable(given.create, 'ObjectPool option "create"');
    this.#onReserve = given.onReserve;
    this.#onRelease = given.onRelease;
    this.#initialSize = Number(given.initialSize ?? 0);
    this.#maxSize = Number(given.maxSize ?? Math.max(1024, this.#initialSize));
    if (this.#initialSize > this.#maxSize) {
      throw badInput(
        `ObjectPool option "initialSize" (${this.#initialSize}) is above "maxSize" (${this.#maxSize}). Raise maxSize`,
      );
    }
    this.#traces = given.debug ? { byObject: new WeakMap(), all: new Map() } : undefined;
    this.reset();
  }

  /** The free objects and the reserved ones. */
  get size(): number {
    return this.#free.length + this.#borrowed;
  }

  /** The free objects. */
  get available(): number {
    return this.#free.length;
  }

  /** The objects that have been reserved and not released. */
  get borrowed(): number {
    return this.#borrowed;
  }

  /** A free object, or else a new one. */
  reserve(): T {
    const object = this.#free.pop() ?? this.#make();
    const onReserve = this.#onReserve;
    if (onReserve !== undefined) onReserve(object);
    Tag.lend(object, this.#generation);
    this.#borrowed++;
    if (this.#traces !== undefined) this.#trace(object);
    return object;
  }

  /** Gives an object back. `false`, and no effect, if it is not reserved from here. */
  release(object: T): boolean {
    const isObject = (typeof object === 'object' && object !== null) || typeof object === 'function';
    if (!isObject || !Tag.takeBack(object, this.#generation)) return false;
    this.#borrowed--;
    if (this.#traces !== undefined) this.#traces.all.delete(this.#traces.byObject.get(object)!);
    const onRelease = this.#onRelease;
    if (onRelease !== undefined) {
      const generation = this.#generation;
      onRelease(object);
      if (generation !== this.#generation) return true;
    }
    if (this.#free.length < this.#maxSize) this.#free.push(object);
    return true;
  }

  /** `n` objects; or, if a hook throws, none. */
  reserveN(n: number): T[] {
    const objects: T[] = [];
    const wanted = READERS.initialSize(n, 'The argument of reserveN');
    try {
      while (objects.length < wanted) objects.push(this.reserve());
    } catch (error) {
      this.releaseN(objects);
      throw error;
    }
    return objects;
  }

  /** Releases each object, and tells how many were reserved from here. */
  releaseN(objects: Iterable<T>): number {
    let released = 0;
    for (const object of objects) if (this.release(object)) released++;
    return released;
  }

  /** Starts afresh with `initialSize` new objects. Those that are reserved will not be taken back. */
  reset(): void {
    this.#free = Array.from({ length: this.#initialSize }, () => this.#make());
    this.#borrowed = 0;
    this.#generation = ++generations;
    this.#traces?.all.clear();
  }

  /** Each reserved object and the stack that reserved it. `object` is `undefined` once it is collected. Needs `debug`. */
  outstanding(): Array<{ object: T | undefined; stack: string }> {
    if (this.#traces === undefined) throw badInput('outstanding needs the ObjectPool option debug: true');
    return [...this.#traces.all].map(([reference, trace]) => ({ object: reference.deref(), stack: trace.stack ?? '' }));
  }

  #make(): T {
    const create = this.#create;
    const object = create();
    if (Object(object) === object && !(object instanceof Promise) && Tag.attach(object)) return object;
    throw new PoolError(
      'ERR_POOL_INVALID_RESOURCE',
      'ObjectPool: create must return a new object each time, and no promise',
    );
  }

  #trace(object: T): void {
    const reference = new WeakRef(object);
    this.#traces!.byObject.set(object, reference);
    // As text, since a raw trace holds on to what its frames refer to.
    this.#traces!.all.set(reference, { stack: captureTrace().stack });
  }
}
