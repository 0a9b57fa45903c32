import { types } from 'node:util';

/** The base class of every error that spillway raises at run time. Branch on `code`; messages may change. */
export class PoolError extends Error {
  /** A stable name for the kind of error, such as `ERR_POOL_TIMEOUT`. */
  readonly code: string;

  constructor(code: string, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
  }

  override get name(): string {
    return this.constructor.name;
  }

  override set name(value: string) {
    Object.defineProperty(this, 'name', { value, writable: true, configurable: true });
  }
}

/** The step that ran out of time. */
export type TimeoutPhase = 'acquire' | 'create' | 'check' | 'reset' | 'destroy';

/** `ERR_POOL_TIMEOUT`: a deadline passed. On acquire, `cause` is the last creation error, if creation is failing. */
export class TimeoutError extends PoolError {
  /** The step that ran out of time. */
  readonly phase: TimeoutPhase;

  constructor(phase: TimeoutPhase, message: string, cause?: unknown) {
    super('ERR_POOL_TIMEOUT', message, cause);
    this.phase = phase;
  }
}

/** `ERR_POOL_UNAVAILABLE`: no server can take the caller. */
export class UnavailableError extends PoolError {
  /** Why each one is down, in the order of the message. */
  readonly errors: readonly unknown[];

  constructor(message: string, errors: readonly unknown[] = []) {
    super('ERR_POOL_UNAVAILABLE', message);
    this.errors = errors;
  }
}

/** `ERR_POOL_CLOSED`: the call came during or after a drain or shutdown. */
export class ClosedError extends PoolError {
  constructor(message: string) {
    super('ERR_POOL_CLOSED', message);
  }
}

/** `ERR_POOL_QUEUE_FULL`: `maxWaiting` callers are waiting already. */
export class QueueFullError extends PoolError {
  constructor(message: string) {
    super('ERR_POOL_QUEUE_FULL', message);
  }
}

/** `ERR_POOL_LEAK`: a loan outlasted `leakDetectionThreshold`. With `leakTrace`, `stack` is the borrower's. */
export class LeakError extends PoolError {
  constructor(message: string) {
    super('ERR_POOL_LEAK', message);
  }
}

/** `ERR_POOL_REVOKED`: a loan was taken back, or its resource died. */
export class RevokedError extends PoolError {
  constructor(message: string, cause?: unknown) {
    super('ERR_POOL_REVOKED', message, cause);
  }
}

// Bundlers rename classes, and an error takes its name from its class.
const CLASSES = { PoolError, TimeoutError, UnavailableError, ClosedError, QueueFullError, LeakError, RevokedError };
for (const [value, type] of Object.entries(CLASSES)) Object.defineProperty(type, 'name', { value });

/** One line about anything that was thrown. It never prints an object's contents, which may hold secrets. */
export function messageOf(error: unknown): string {
  if (typeof error !== 'object' || error === null) return String(error);
  const { message, code } = error as { message?: unknown; code?: unknown };
  // Node reports a failed connect to a name with several addresses with a code and an empty message.
  if (typeof message === 'string' && message !== '') return message;
  return typeof code === 'string' ? code : 'an error with no message';
}

/** Use this and not `instanceof`: under Jest, Node's own errors are of another realm. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/** Anything that was thrown, as an `Error`. */
export function toError(thrown: unknown): Error {
  return isError(thrown) ? thrown : new Error(messageOf(thrown), { cause: thrown });
}
