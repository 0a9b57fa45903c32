import { expect, it } from 'vitest';
import { judgeCommit } from '../../src/drivers/pg/commit-fate';

const before = { identity: 'a', timeline: 3, started: '1', recoveredTo: undefined, flushed: 9000n, position: 10_000n };
const same = { ...before, unbroken: true, uncrashed: true, replayedBlocks: undefined };
const promoted = { ...same, timeline: 4, started: '0', recoveredTo: 10_040n };
const crashed = { ...same, started: '2', recoveredTo: 10_040n, unbroken: false, uncrashed: false, replayedBlocks: 500 };
const restarted = { ...same, started: '2', unbroken: false };

// The fates for the statuses `committed`, `in progress`, `aborted`, `future`, and none.
it.each([
  ['the same server', same, 'committed pending aborted aborted unknown'],
  ['a successor that got past the transaction', promoted, 'committed aborted aborted aborted unknown'],
  [
    'a successor that got just as far',
    { ...promoted, recoveredTo: 10_000n },
    'aborted aborted aborted aborted aborted',
  ],
  ['a successor that fell short', { ...promoted, recoveredTo: 9000n }, 'aborted aborted aborted aborted aborted'],
  ['a successor that has crashed since', { ...promoted, unbroken: false }, 'unknown aborted aborted aborted unknown'],
  ['a successor that has restarted since', { ...restarted, timeline: 4 }, 'unknown aborted aborted aborted unknown'],
  ['the successor of a successor', { ...promoted, timeline: 5 }, 'unknown aborted aborted aborted unknown'],
  ['a server that has crashed once', crashed, 'committed aborted aborted aborted unknown'],
  ['a crash that the postmaster outlived', { ...crashed, started: '1' }, 'committed aborted aborted aborted unknown'],
  ['a recovery that fell short', { ...crashed, recoveredTo: 9500n }, 'aborted aborted aborted aborted aborted'],
  ['a recovery that may be the second', { ...crashed, replayedBlocks: 20 }, 'unknown aborted aborted aborted unknown'],
  ['a clean restart', restarted, 'committed aborted aborted aborted unknown'],
  ['a crash and then a clean restart', { ...restarted, uncrashed: false }, 'unknown aborted aborted aborted unknown'],
  ['an earlier timeline', { ...promoted, timeline: 2 }, 'unknown unknown unknown unknown unknown'],
  ['another cluster', { ...same, identity: 'b' }, 'unknown unknown unknown unknown unknown'],
])('judges a lost COMMIT by the word of %s', (_name, after, fates) => {
  const statuses = ['committed', 'in progress', 'aborted', 'future', undefined];
  expect(statuses.map((status) => judgeCommit(before, { ...after, status })).join(' ')).toBe(fates);
});

it('needs no count of blocks when there is no room for a second recovery', () => {
  const fateAt = (flushed) =>
    judgeCommit({ ...before, flushed }, { ...crashed, replayedBlocks: 0, status: 'committed' });
  expect([fateAt(9936n), fateAt(9800n)]).toEqual(['committed', 'unknown']);
});
