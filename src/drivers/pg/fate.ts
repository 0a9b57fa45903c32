import type { Fate } from '../../cluster/internal.js';

/** How the server stood just before `COMMIT`, or how the primary stands when it is asked afterwards. */
export interface ServerState {
  readonly identity: string;
  readonly timeline: number;
  /** When its postmaster started, as the server spells it. */
  readonly started: string;
  /** Where its last recovery ended, if it has had one since it started. */
  readonly recoveredTo: bigint | undefined;
}

export interface BeforeCommit extends ServerState {
  /** The insert position, which is after all that the transaction wrote and before its commit record. */
  readonly position: bigint;
  /** By the server's clock, the time in milliseconds until which it may have been committing normally. */
  readonly soundUntil: number;
}

export interface AfterCommit extends ServerState {
  /** What it says of the transaction's id; `future` if it has not given that out. */
  readonly status: string | undefined;
  /** Whether it has been running since before the `COMMIT`, with no crash. */
  readonly unbroken: boolean;
  /** When the last transaction that its recovery replayed was committed, in milliseconds. */
  readonly lastReplayedAt: number | undefined;
}

export function isSameRun(before: ServerState, after: ServerState): boolean {
  return (
    before.timeline === after.timeline && before.started === after.started && before.recoveredTo === after.recoveredTo
  );
}

/**
 * The rule for a `COMMIT` whose answer was lost. A recovery that ends before a transaction's records gives its id
 * out again, so "committed" is believed only with no recovery since, or with exactly one that got past them.
 */
export function judgeCommit(before: BeforeCommit, after: AfterCommit): Fate {
  const { status, recoveredTo } = after;
  if (before.identity !== after.identity || after.timeline < before.timeline) return 'unknown';
  if (status === 'aborted' || status === 'future') return 'aborted';
  if (isSameRun(before, after))
    return status === 'in progress' ? 'pending' : status === 'committed' ? status : 'unknown';
  // No open transaction outlives a restart, so this is another with the same id.
  if (status === 'in progress') return 'aborted';
  if (recoveredTo === undefined) return 'unknown';
  if (recoveredTo <= before.position) return 'aborted';
  // After a crash, a second recovery would have replayed a later commit, or none.
  const once =
    after.timeline === before.timeline
      ? after.lastReplayedAt !== undefined && after.lastReplayedAt <= before.soundUntil
      : after.timeline === before.timeline + 1 && after.unbroken;
  return once && status === 'committed' ? status : 'unknown';
}
