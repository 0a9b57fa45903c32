import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { databases, postgres, startWithSchema } from './databases';

// The instrumentation changes a driver as it is loaded, so it comes first, as in an application.
const require = createRequire(import.meta.url);
const { SpanStatusCode, trace } = require('@opentelemetry/api');
const { MySQL2Instrumentation } = require('@opentelemetry/instrumentation-mysql2');
const { PgInstrumentation } = require('@opentelemetry/instrumentation-pg');
const { MeterProvider, MetricReader } = require('@opentelemetry/sdk-metrics');
const { NodeTracerProvider } = require('@opentelemetry/sdk-trace-node');

/** Every span that was started, ended or not. */
let started = [];
const recorder = { onStart: (span) => started.push(span), onEnd() {}, forceFlush() {}, shutdown() {} };
new NodeTracerProvider({ spanProcessors: [recorder] }).register();
const reader = new (class extends MetricReader {})();
const pgInstrumentation = new PgInstrumentation();
pgInstrumentation.setMeterProvider(new MeterProvider({ readers: [reader] }));
new MySQL2Instrumentation();

async function countQueries() {
  const { scopeMetrics } = (await reader.collect()).resourceMetrics;
  const metrics = scopeMetrics.flatMap((scope) => scope.metrics);
  const { dataPoints = [] } =
    metrics.find(({ descriptor }) => descriptor.name === 'db.client.operation.duration') ?? {};
  return dataPoints.reduce((sum, { value }) => sum + value.count, 0);
}

const request = (name, task) =>
  trace.getTracer('test').startActiveSpan(name, (span) => task().finally(() => span.end()));
const parentOf = (span) => started.find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId)?.name;
const textOf = (span) => span.attributes['db.query.text'];
const portOf = (span) => span.attributes['server.port'];
const waits = () => started.filter(({ name }) => name === 'spillway.connect');

describe.each(databases)('under the instrumentation of $entry', (kind) => {
  const isPg = kind === postgres;
  const query = (target, sql) => (isPg ? target : target.promise()).query(sql);
  const connect = async (pool) => (isPg ? pool.connect() : (await pool.promise().getConnection()).connection);
  let fleet;
  beforeAll(async () => void (fleet = await startWithSchema(kind)));
  afterAll(() => fleet.close());

  /** Reads go to db2 while it can take them. */
  async function open(options?) {
    const { createCluster, driverFor } = await import(kind.entry);
    const hosts = fleet.servers.map(({ host, port, id }) => ({ host, port, priority: id }));
    started = [];
    const db = createCluster(fleet.url(), { hosts, name: 'shop', balancer: { checkInterval: 50 }, ...options });
    onTestFinished(async () => {
      await db.end({ force: true });
      for (const { proxy } of fleet.servers) await (proxy.clear(), proxy.restore());
    });
    const areUp = (...ups) => expect.poll(() => db.status().map(({ up }) => up)).toEqual(ups);
    await areUp(true, true, true);
    return { db, driver: driverFor(db), areUp };
  }

  /** The ways to run one statement. */
  const WAYS = {
    'on a pool': ({ db }, side, sql) => query(db[side], sql),
    'on a borrowed connection': async ({ db }, side, sql) => {
      const client = await connect(db[side]);
      await query(client, sql).finally(() => client.release());
    },
    'with callbacks': ({ db }, side, sql) =>
      new Promise((resolve) =>
        db[side][isPg ? 'connect' : 'getConnection']((_, client) => client.query(sql, () => resolve(client.release()))),
      ),
    'on a connection of driverFor': async ({ driver }, host, sql) => {
      const client = isPg ? await new driver.Client({ host }).connect() : driver.createConnection({ host });
      await query(client, sql).finally(() => client.end());
    },
  };

  it('makes no span and counts no query for checks, also after a crash', async () => {
    const before = await countQueries();
    const { db, areUp } = await open({ maxLag: '1m' });
    const { proxy } = fleet.servers[1];
    const checks = proxy.count(/read_only|recovery/);
    await expect.poll(() => checks.value).toBeGreaterThan(2);
    expect(started).toEqual([]);

    void proxy.cutAt('select 7', 'after').then(() => proxy.crash());
    await request('only', () => query(db.reader, 'select 7'));
    const spans = [...started];
    await areUp(true, false, true);
    await proxy.restore();
    await areUp(true, true, true);
    await sleep(200);
    expect(started.slice(spans.length).map(({ name }) => name)).toEqual([]);
    expect(spans.flatMap((span) => textOf(span) ?? [])).toHaveLength(2);
    if (isPg) expect((await countQueries()) - before).toBe(2);
  });

  it('makes no span for its own questions about positions and roles, or for a rollback on release', async () => {
    const { db } = await open({ readYourWrites: true });
    await request('only', async () => {
      await WAYS['on a borrowed connection']({ db }, 'writer', 'begin');
      await query(db.writer, 'delete from items where id < id');
      await query(db.reader, 'select now()');
    });
    const texts = started.flatMap((span) => textOf(span) ?? []);
    expect(texts).toEqual(['begin', 'delete from items where id < id', 'select now()']);
  });

  describe.each(Object.keys(WAYS))('a query %s', (way) => {
    const NAMES = ['a', 'b', 'c', 'd', 'e', 'f'];
    const runAll = (cluster, side) =>
      Promise.all(NAMES.map((name) => request(name, () => WAYS[way](cluster, side, `select now() as ${name}`))));
    const queries = () => started.filter(textOf);
    function expectSound() {
      expect(queries().map(parentOf)).toEqual(queries().map((span) => textOf(span).at(-1)));
      // No login or other work of the cluster's makes a trace of its own.
      expect(started.filter((span) => !parentOf(span)).map(({ name }) => name)).toEqual(NAMES);
      expect(started.filter(({ ended }) => !ended).map(({ name }) => name)).toEqual([]);
    }

    it.each(['writer', 'reader'])('has its own parent, and a wait with its host, in the queue of %s', async (side) => {
      await runAll(await open({ pool: { max: 1 } }), side);
      expectSound();
      expect(queries()).toHaveLength(NAMES.length);
      const { host, port } = fleet.servers[side === 'writer' ? 0 : 1];
      expect(waits().map(parentOf).sort()).toEqual(NAMES);
      for (const { attributes } of waits()) {
        expect(attributes).toMatchObject({ 'server.address': host, 'server.port': port });
        expect(attributes['db.client.connection.pool.name']).toContain(`shop/${side}`);
      }
    });

    it.each(['crash', 'freeze'])('has its own parent when it is repeated after a %s', async (fault) => {
      const cluster = await open();
      const [, second, third] = fleet.servers;
      void second.proxy.cutAt('now() as', 'after', { silent: true, times: 6 }).then(() => second.proxy[fault]());
      await runAll(cluster, 'reader');
      await expect.poll(() => started.every(({ ended }) => ended)).toBe(true);
      expectSound();
      for (const name of NAMES) {
        const own = (spans) => spans.filter((span) => parentOf(span) === name);
        const attempts = own(queries()).map((span) => [portOf(span), span.status.code === SpanStatusCode.ERROR]);
        expect(attempts).toEqual([
          [second.port, true],
          [third.port, false],
        ]);
        expect(own(waits()).map(portOf)).toEqual([second.port, third.port]);
      }
    });
  });

  it.each(['writer', 'reader'])('calls back from %s in the context of the caller', async (side) => {
    const { db } = await open({ pool: { max: 1 } });
    const active = (target) =>
      new Promise((resolve) => target.query('select 1', () => resolve(trace.getActiveSpan()?.name)));
    expect(await Promise.all(['a', 'b'].map((name) => request(name, () => active(db[side]))))).toEqual(['a', 'b']);
    // The instrumentation of mysql2 does not do this for a connection.
    if (!isPg) return;
    const client = await connect(db[side]);
    expect(await Promise.all(['a', 'b'].map((name) => request(name, () => active(client))))).toEqual(['a', 'b']);
  });

  it('shows how long a wait took, and one that failed', async () => {
    const { db } = await open({ pool: { max: 1, acquisitionTimeout: 1500 } });
    await request('holder', () => connect(db.writer));
    await expect(request('late', () => query(db.writer, 'select 1'))).rejects.toThrow('timed out');
    const wait = waits().find((span) => parentOf(span) === 'late');
    expect(wait.status).toEqual({ code: SpanStatusCode.ERROR, message: expect.stringContaining('timed out') });
    expect(wait.duration[0]).toBeGreaterThanOrEqual(1);
  });
});
