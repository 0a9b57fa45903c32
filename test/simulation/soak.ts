// Usage: npm run soak -- [schedules] [seed]
import fc from 'fast-check';
import { patternSchedules, simulatePattern } from './patterns';
import { schedules } from './schedule';
import { simulate } from './world';

const BATCH = 1000;
const total = Number(process.argv[2] ?? 100_000);
const first = Number(process.argv[3] ?? Math.floor(Math.random() * 2 ** 30));

for (let done = 0; done < total; done += BATCH) {
  const seed = first + done / BATCH;
  // One seed in four goes to the patterns.
  const property =
    seed % 4 === 0 ? fc.asyncProperty(patternSchedules, simulatePattern) : fc.asyncProperty(schedules, simulate);
  const result = await fc.check(property, {
    seed,
    numRuns: Math.min(BATCH, total - done),
  });
  if (result.failed) {
    console.error(
      `${fc.stringify(result.counterexample[0]).replaceAll('__proto__:null,', '')}\n${result.errorInstance.stack}`,
    );
    console.error(`Seed ${seed} fails. Run it again with: npm run soak -- ${BATCH} ${seed}`);
    process.exit(1);
  }
  if ((done + BATCH) % 10_000 === 0) console.log(`${done + BATCH} schedules`);
}
console.log(`${total} schedules passed, from seed ${first}`);
