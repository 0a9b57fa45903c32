// Usage: npm run soak -- [schedules] [seed] [pool | patterns | cluster]
import fc from 'fast-check';
import { clusterSchedules } from './cluster/schedule';
import { simulateCluster } from './cluster/world';
import { patternSchedules, simulatePattern } from './patterns';
import { schedules } from './schedule';
import { simulate } from './world';

const BATCH = 1000;
const total = Number(process.argv[2] ?? 100_000);
const first = Number(process.argv[3] ?? Math.floor(Math.random() * 2 ** 30));
const simulations = {
  pool: fc.asyncProperty(schedules, simulate),
  patterns: fc.asyncProperty(patternSchedules, simulatePattern),
  cluster: fc.asyncProperty(clusterSchedules, simulateCluster),
};

for (const name of process.argv[4] ? [process.argv[4]] : Object.keys(simulations)) {
  for (let done = 0; done < total; done += BATCH) {
    const seed = first + done / BATCH;
    const result = await fc.check(simulations[name], { seed, numRuns: Math.min(BATCH, total - done) });
    if (result.failed) {
      console.error(`${JSON.stringify(result.counterexample[0])}\n${result.errorInstance.stack}`);
      console.error(`Seed ${seed} fails. Run it again with: npm run soak -- ${BATCH} ${seed} ${name}`);
      process.exit(1);
    }
    if ((done + BATCH) % 10_000 === 0) console.log(`${name}: ${done + BATCH} schedules`);
  }
  console.log(`${name}: ${total} schedules passed, from seed ${first}`);
}
