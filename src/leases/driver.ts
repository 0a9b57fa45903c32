/** A request for any one free resource. */
export interface LeaseRequest {
  /** Unique to this request. It stands for the lease in `extend` and `release`. */
  readonly holder: string;
  /** The resources to choose from, each with the milliseconds for which to hold it; 0 is for ever. */
  readonly candidates: ReadonlyArray<{ readonly key: string; readonly ttl: number }>;
  /** `lru`: the one that has been free longest, the never used first. `given`: the first that is free. */
  readonly order: 'lru' | 'given';
}

/**
 * A resource and its fencing token, which is higher than any before it for that key. Or none, and the milliseconds
 * until the first of the leases on them expires; `Infinity` if none will.
 */
export type LeaseGrant =
  { readonly key: string; readonly token: number } | { readonly key?: undefined; readonly retryIn: number };

/** A store that decides who holds what. Each method is atomic, and rejects if the store cannot be reached. */
export interface LeaseDriver {
  /** Takes one candidate that is free or expired. A request that is sent twice must take only one. */
  acquire(request: LeaseRequest): Promise<LeaseGrant>;
  /** Makes the lease last `ttl` milliseconds from now. `false`, and no effect, unless `holder` still has it. */
  extend(key: string, holder: string, ttl: number): Promise<boolean>;
  /** Frees the resource. `false`, and no effect, unless `holder` still has it. */
  release(key: string, holder: string): Promise<boolean>;
  /** Calls `onRelease` whenever a resource may have been freed, until the returned function is called. */
  watch?(onRelease: () => void): () => void;
}
