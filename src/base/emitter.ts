import type { EventEmitter } from 'node:events';
import { types } from 'node:util';
import { messageOf } from './errors.js';

/** Reports a fault in a function of the user's that has no caller to fail. */
function warnOf(culprit: string, error: unknown): void {
  const detail = error instanceof Error ? error.stack : undefined;
  process.emitWarning(`${culprit} failed: ${messageOf(error)}`, { code: 'SPILLWAY_USER_CODE', detail });
}

/** Calls a function of the user's whose answer nobody needs. What it throws, or rejects with, becomes a warning. */
export function tellSafely(name: string, call: () => unknown): void {
  try {
    const returned = call();
    // Not any thenable: the `then` of a mysql2 query throws, and that of a query builder runs it.
    if (types.isPromise(returned)) returned.then(undefined, (error) => warnOf(name, error));
  } catch (error) {
    warnOf(name, error);
  }
}

/**
 * Emits an event so that no listener can interrupt the library or another listener: what one throws, or rejects
 * with, becomes a process warning. Tells whether anybody listened.
 */
export function emitSafely(target: object, event: string, ...args: unknown[]): boolean {
  const emitter = target as EventEmitter;
  if (emitter.listenerCount(event) === 0) return false;

  for (const listener of emitter.rawListeners(event)) {
    tellSafely(`A listener for "${event}"`, () => listener.apply(emitter, args));
  }
  return true;
}

/** Asks a predicate of the user's. One that throws gives a process warning and the answer `fallback`. */
export function askSafely(name: string, question: () => unknown, fallback: boolean): boolean {
  try {
    return Boolean(question());
  } catch (error) {
    warnOf(name, error);
    return fallback;
  }
}
