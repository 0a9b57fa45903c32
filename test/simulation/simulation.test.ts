import fc from 'fast-check';
import { it } from 'vitest';
import { patternSchedules, simulatePattern } from './patterns';
import { schedules } from './schedule';
import { simulate } from './world';

it('keeps every invariant through 1,500 seeded schedules', async () => {
  await fc.assert(fc.asyncProperty(schedules, simulate), { seed: 1, numRuns: 1500, endOnFailure: true });
}, 300_000);

it('keeps every invariant of shared, KeyedPool and limit through 1,500 seeded schedules', async () => {
  await fc.assert(fc.asyncProperty(patternSchedules, simulatePattern), { seed: 1, numRuns: 1500, endOnFailure: true });
}, 300_000);
