import { AsyncLocalStorage } from 'node:async_hooks';
import { covers, type Position } from '../decisions/position.js';
import { parseToken } from './token.js';

/** The position of writes on a primary that gives none. No replica reaches it. */
export const UNREACHABLE: Position = new Map([['?', { sequence: 0n, author: '?' }]]);

/** The writes that some reads must see: those of one session, or of the whole process. */
export class Scope {
  /** What a replica must have replayed, but for writes since `settledAt`. */
  need: Position | undefined;
  /** The term whose primary is known to have reached `need`. */
  term: object | undefined;
  // On the clock of `Sessions`.
  wroteAt = 0;
  doubtedAt = 0;
  settledAt = 0;
  /** Its statements on the primary whose caller may see their end before we do. */
  streams = 0;

  constructor(readonly parent: Scope | undefined) {}
}

/** The primary's position, which covers every write up to `clock`. */
export interface Fetched {
  readonly position: Position;
  readonly clock: number;
  readonly term: object | undefined;
}

/** Keeps track of who has written what, with no I/O. A write only moves a clock; positions are fetched on demand. */
export class Sessions {
  /** Whether any read has to see any write. */
  enabled: boolean;
  clock = 0;
  fetched: Fetched | undefined;
  readonly #process: Scope | undefined;
  #storage: AsyncLocalStorage<Scope> | undefined;

  constructor(readYourWrites: boolean) {
    this.enabled = readYourWrites;
    this.#process = readYourWrites ? new Scope(undefined) : undefined;
  }

  /** The caller's scope. `inherited` is for a caller that has lost its async context. */
  current(inherited?: Scope): Scope | undefined {
    const scope = this.#storage?.getStore() ?? inherited ?? this.#process;
    for (let each = scope; each !== undefined; each = each.parent) if (each.streams > 0) this.wrote(each);
    return scope;
  }

  /** Runs `task` in a new session. Any `after` that is not a position counts as a write just now. */
  run<R>(after: unknown, task: (scope: Scope) => R): R {
    const scope = new Scope(this.current());
    if (after !== undefined && after !== null && after !== '') {
      const position = parseToken(after);
      // A position that was fetched before now may be older than the token.
      scope.settledAt = ++this.clock;
      if (position === undefined) scope.wroteAt = ++this.clock;
      else if (position.size > 0) scope.need = position;
    }
    this.enabled = true;
    return (this.#storage ??= new AsyncLocalStorage()).run(scope, task, scope);
  }

  /** A statement on the primary is over. */
  wrote(scope: Scope | undefined): void {
    for (; scope !== undefined; scope = scope.parent) scope.wroteAt = ++this.clock;
  }

  /** A stream on the primary begins or is over. Meanwhile, it may have written just before any read. */
  streaming(scope: Scope | undefined, change: 1 | -1): void {
    for (; scope !== undefined; scope = scope.parent) scope.streams += change;
  }

  /** Has each need that the primary of `term` may never reach, as after a failover or in a forged token, checked. */
  doubt(scope: Scope | undefined, term: object | undefined): void {
    for (; scope !== undefined; scope = scope.parent) {
      if (scope.need !== undefined && scope.term !== term && scope.doubtedAt <= scope.settledAt)
        scope.doubtedAt = ++this.clock;
    }
  }

  /** What a replica must have replayed for a read that began at `clock`. `undefined` if that takes a fetch. */
  needsOf(scope: Scope | undefined, clock = this.clock): Position[] | undefined {
    const { fetched } = this;
    const needs = [];
    for (; scope !== undefined; scope = scope.parent) {
      if (fetched !== undefined && fetched.clock > scope.settledAt) settle(scope, fetched);
      if (scope.wroteAt > scope.settledAt && scope.settledAt < clock) return undefined;
      if (scope.need !== undefined) needs.push(scope.need);
    }
    return needs;
  }

  stop(): void {
    this.#storage?.disable();
  }
}

/** Takes from a fetch what a scope was waiting for, and no more: the writes of others are not its concern. */
function settle(scope: Scope, { position, clock, term }: Fetched): void {
  const doubted = scope.doubtedAt > scope.settledAt && scope.doubtedAt <= clock;
  if (scope.wroteAt > scope.settledAt || (doubted && !covers(position, scope.need!))) scope.need = position;
  else if (!doubted) return;
  scope.term = term;
  scope.settledAt = clock;
}
