import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { sleep } from '../support/core';
import { clusterOf, databases } from '../support/databases';
import { failOver } from '../support/failover';
import { replicated } from '../support/faults';
import { byToken, conditions, conditionsOf, runPairs, startWithMarks, ways } from '../support/pairs';

const count = 10_000;

function report(what, { pairs, stale, failed, servers }) {
  const hosts = Object.entries(servers).map(([name, reads]) => `${name} ${reads}`);
  process.stdout.write(
    `${what}: ${pairs} pairs, ${stale} stale, ${failed} failed; read on ${hosts.sort().join(', ')}\n`,
  );
}

describe.each(databases.filter(({ present }) => present))('10,000 write-then-read pairs on $name', (kind) => {
  let fleet;
  beforeAll(async () => void (fleet = await startWithMarks(kind)));
  afterAll(() => fleet.close());
  // Replicas that were paused have thousands of writes to replay.
  beforeEach(() => replicated(fleet.servers));

  async function open(url, options?) {
    const { db, roles } = clusterOf(kind, url, { balancer: { checkTimeout: 2000 }, ...options });
    await expect.poll(roles).toBe('primary replica replica');
    return db;
  }

  const cases = conditionsOf(kind).flatMap((condition) =>
    ['directly', 'through Kysely'].map((way) => [condition, way]),
  );
  it.each([...cases, ['5 ms behind', 'by token']])('has no stale read with replicas %s, %s', async (condition, way) => {
    const db = await open(fleet.url(), await conditions[condition](fleet));
    // Those that wait for a replica use no processor meanwhile.
    const workers = /paused|off/.test(condition) ? 200 : 32;
    const result = await runPairs(kind, db, ways[way] ?? byToken(kind, fleet.url()), { count, workers });
    report(`${kind.name}, ${condition}, ${way}`, result);
    expect(result).toMatchObject({ pairs: count, stale: 0 });
    if (condition === '5 ms behind') expect(result.replicaShare).toBeGreaterThan(0.8);
  });

  it('has no stale read across a promotion', async () => {
    const { servers, url, close } = await startWithMarks(kind, { synchronous: true });
    onTestFinished(close);
    const db = await open(url());
    let over = false;
    const pairs = runPairs(kind, db, ways.directly, { count, workers: 32, mayFail: true, until: () => over });
    await sleep(1000);
    const successor = await failOver(kind, servers, servers[0]);
    await sleep(1500);
    over = true;
    const result = await pairs;
    report(`${kind.name}, across a promotion of ${successor.name}`, result);
    expect(result.stale).toBe(0);
    expect(result.pairs).toBeGreaterThanOrEqual(count);
  });
});
