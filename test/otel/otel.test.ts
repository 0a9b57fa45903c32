import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { instrument } from 'spillway/otel';
import { expect, it, onTestFinished } from 'vitest';
import { freePort, LOOPBACK } from '../../harness/proxy';
import { catchWarnings, fleet, server, sleep } from '../support/core';
import { clusterOf, postgres, serversFor } from '../support/databases';

/** Instruments `target`, and gives a way to scrape it: `(await scrape())(metric, ...label values)`. */
async function exported(target) {
  const port = await freePort();
  const exporter = new PrometheusExporter({ host: LOOPBACK, port, preventServerStart: true });
  const provider = new MeterProvider({ readers: [exporter] });
  await exporter.startServer();
  onTestFinished(() => provider.shutdown());
  const undo = instrument(target, provider.getMeter('test'));
  const scrape = async () => {
    const lines = (
      await (await fetch(`http://${LOOPBACK}:${port}/metrics`, { headers: { connection: 'close' } })).text()
    ).split('\n');
    return (metric, ...labels) => {
      const name = metric.startsWith('spillway') ? metric : `db_client_connection_${metric}`;
      // Older exporters give an observed counter no suffix.
      const start = new RegExp(`^${name.replace(/_total$/, '(_total)?')}{`);
      const line = lines.find((each) => start.test(each) && labels.every((label) => each.includes(label)));
      return line && Number(line.split(' ').at(-1));
    };
  };
  return { undo, scrape };
}

it('reports a pool under the conventional names, until it is undone', async () => {
  const warnings = catchWarnings();
  const { pool } = server('main', { max: 2, leakDetectionThreshold: 50 });
  const { undo, scrape } = await exported(pool);
  pool.resize({ min: 2 });
  const held = [await pool.acquire(), await pool.acquire()];
  await expect(pool.acquire({ timeout: 100 })).rejects.toThrow('timed out');
  const waiter = pool.acquire();
  expect((await scrape())('pending_requests', 'db_client_connection_pool_name="main"')).toBe(1);
  await sleep(100);
  pool.release(held[0]);
  pool.release(await waiter);

  const read = await scrape();
  expect(['idle', 'used'].map((state) => read('count', `db_client_connection_state="${state}"`))).toEqual([1, 1]);
  expect(['max', 'idle_min', 'timeouts_total', 'spillway_leaks_total'].map((name) => read(name))).toEqual([2, 2, 1, 2]);
  expect(['create_time', 'wait_time', 'use_time'].map((name) => read(`${name}_count`))).toEqual([2, 3, 2]);
  for (const name of ['wait_time_sum', 'use_time_sum'])
    expect(read(name)).toSatisfy((seconds) => seconds > 0.09 && seconds < 60);
  expect(warnings).toHaveLength(2);

  undo();
  await pool.use(() => 1);
  const after = await scrape();
  expect([after('wait_time_count'), after('count', 'used')]).toEqual([3, 0]);
});

it('follows the members of a balancer', async () => {
  const { balancer, visits, A, B } = fleet({ A: 1, B: 2 }, { name: 'all' });
  const { scrape } = await exported(balancer);
  A.mode = 'refusing';
  await visits(1);
  let read = await scrape();
  expect([
    read('spillway_member_up', '"A"'),
    read('spillway_member_up', '"B"'),
    read('spillway_failovers_total', '"all"'),
  ]).toEqual([0, 1, 1]);

  balancer.add(server('C', { max: 1 }).pool, 2).remove(B.pool);
  await balancer.acquire();
  await expect(balancer.acquire({ timeout: 10 })).rejects.toThrow('timed out');
  read = await scrape();
  expect([read('count', '"B"', 'idle'), read('wait_time_count', '"C"'), read('timeouts_total', '"all"')]).toEqual([
    0, 1, 1,
  ]);
  await balancer.shutdown({ force: true });
});

it('follows a cluster through a promotion', async () => {
  const { servers, url } = await serversFor(postgres, { replicas: 1 });
  const { db, write, roles } = clusterOf(postgres, url(), { name: 'shop' });
  const { scrape } = await exported(db);
  await write(1);
  servers[0].proxy.crash();
  await servers[1].promote();
  await expect.poll(roles).toBe('unknown primary');
  await write(2);
  const read = await scrape();
  const names = db.status().map((host) => host.name);
  expect(
    names.map((name) => [read('spillway_member_up', name), read('use_time_count', `shop/writer/${name}`)]),
  ).toEqual([
    [0, 1],
    [1, 1],
  ]);
  expect(read('spillway_failovers_total', '"shop/writer"')).toBe(1);
});

it("reports each host's latency, hedges and cancellations", async () => {
  const { servers, url } = await serversFor(postgres, { replicas: 1 });
  servers[1].proxy.delay(40);
  const { db, where } = clusterOf(postgres, url(), { balancer: { checkTimeout: 30_000 } });
  const { scrape } = await exported(db);
  const byHost = async (metric) => {
    const read = await scrape();
    return db.status().map(({ name }) => read(`spillway_${metric}`, `spillway_member_name="${name}"`));
  };
  await expect.poll(() => where(db.reader)).toBe('db2');
  await expect.poll(() => byHost('member_latency')).toSatisfy(([near, far]) => near < far && far > 0.03 && far < 5);
  const before = [await byHost('hedges_total'), await byHost('cancellations_total')];

  servers[1].proxy.freeze();
  expect(await where(db.reader)).toBe('db1');
  const after = [await byHost('hedges_total'), await byHost('cancellations_total')];
  expect(after).toEqual(before.map(([primary, replica]) => [primary, replica + 1]));
  expect(after.map(([primary]) => primary)).toEqual([0, 0]);
});

it('refuses what it cannot instrument', () => {
  expect(() => instrument({})).toThrow('must be a Pool, a Balancer or a cluster');
  expect(() => instrument(server().pool, new MeterProvider())).toThrow('getMeter');
});
