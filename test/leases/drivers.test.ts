import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { GetItemCommand, PutItemCommand } from '@aws-sdk/client-dynamodb';
import { LeasePool, MemoryDriver } from 'spillway/leases';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { Proxy } from '../../harness/proxy';
import { sleep, times, track } from '../support/core';
import { isInstalled } from '../support/servers';
import { stores, TABLE } from './stores';

const hasRedis = isInstalled('redis-server', 'redis-server');

function poolOf(driver, resources, options?) {
  const pool = new LeasePool({ driver, resources, ...options });
  onTestFinished(() => pool.drain({ force: true }));
  return pool;
}

function connect(name, port, options?) {
  const connection = stores[name].connect(port, options);
  onTestFinished(connection.close);
  return connection;
}

/** A store for the tests of one `describe`. */
function useStore(name) {
  const store = {};
  beforeAll(async () => void Object.assign(store, await stores[name].start()));
  afterAll(() => store.close());
  return store;
}

/** The conformance suite: what every driver must do. */
function conforms(open) {
  const ask = (driver, keys, { ttl = 30_000, order = 'lru', holder = randomUUID() } = {}) =>
    driver
      .acquire({ holder, order, candidates: keys.map((key) => ({ key, ttl })) })
      .then((grant) => ({ ...grant, holder }));
  const fresh = (count) => times(count, () => randomUUID());

  it('grants each resource to one of many who ask at once', async () => {
    const [driver, keys] = [open(), fresh(3)];
    const grants = await Promise.all(times(10, () => ask(driver, keys)));
    expect(grants.flatMap((grant) => grant.key ?? []).sort()).toEqual(keys.sort());
    expect((await ask(driver, keys)).retryIn).toSatisfy((ms) => ms > 0 && ms <= 30_001);
  });

  it('takes the least recently used, or the first as given', async () => {
    const [driver, keys] = [open(), fresh(3)];
    const grants = [await ask(driver, keys), await ask(driver, keys)];
    for (const { key, holder } of grants.toReversed()) await sleep(3, await driver.release(key, holder));
    expect((await ask(driver, keys)).key).toBe(keys[2]);
    const next = await ask(driver, keys);
    await driver.release(next.key, next.holder);
    expect([next.key, (await ask(driver, keys.toReversed(), { order: 'given' })).key]).toEqual([keys[1], keys[1]]);
  });

  it('passes an expired resource on with a higher token, and ignores its former holder', async () => {
    const [driver, [key]] = [open(), fresh(1)];
    const first = await ask(driver, [key], { ttl: 50.5 });
    await sleep(70);
    expect(await driver.extend(key, first.holder, 1000)).toBe(false);
    const second = await ask(driver, [key]);
    expect([second.token > first.token, Number.isSafeInteger(second.token)]).toEqual([true, true]);
    expect([await driver.extend(key, first.holder, 1), await driver.release(key, first.holder)]).toEqual([
      false,
      false,
    ]);
    expect([await driver.release(key, second.holder), await driver.release(key, second.holder)]).toEqual([true, false]);
    expect((await ask(driver, [key])).token).toBeGreaterThan(second.token);
  });

  it('holds for ever with a ttl of 0, and extends to a new ttl', async () => {
    const [driver, [key]] = [open(), fresh(1)];
    const { holder } = await ask(driver, [key], { ttl: 0 });
    expect((await ask(driver, [key])).retryIn).toBe(Infinity);
    expect(await driver.extend(key, holder, 30)).toBe(true);
    await sleep(50);
    expect((await ask(driver, [key])).key).toBe(key);
  });

  it('takes one resource for a request that is sent twice', async () => {
    const [driver, keys] = [open(), fresh(2)];
    const first = await ask(driver, keys);
    expect([(await ask(driver, keys, first)).key, (await ask(driver, keys)).key]).toEqual(keys);
  });

  it('treats keys as data, and takes hundreds', async () => {
    const driver = open();
    const odd = [`') redis.call('flushall') --`, '#holder = :holder', '__proto__', 'released', '{a} b\n*', '键🔑'];
    const grants = [];
    for (let i = 0; i < odd.length; i++) grants.push(await ask(driver, odd));
    expect(grants.map((grant) => grant.key)).toEqual(odd);
    expect((await ask(driver, [...odd, ...fresh(250)])).key).toHaveLength(36);
  });

  it('carries a lease from one pool to another', async () => {
    const [driver, keys] = [open(), fresh(1)];
    const lease = await poolOf(driver, keys).lease();
    const other = poolOf(driver, keys);
    expect(await other.tryLease()).toBeUndefined();
    const next = other.lease();
    await sleep(50, await lease.release());
    expect((await next).token).toBeGreaterThan(lease.token);
  });
}

describe('memory', () => conforms(() => new MemoryDriver()));

describe.for(['redis', 'dynamodb'])('%s', (name) => {
  if (name === 'redis' && !hasRedis) return void it.skip('is not installed');
  const store = useStore(name);
  conforms(() => connect(name, store.port).driver);

  const worker = (job) => {
    const child = fork('test/leases/worker.ts', [name, store.port, job], {
      execArgv: ['--import', 'tsx', '--no-warnings'],
    });
    onTestFinished(() => void child.kill('SIGKILL'));
    return Object.assign(child, { message: async () => (await once(child, 'message'))[0] });
  };

  it('lets eight processes contend with no overlap', async () => {
    const workers = times(8, () => worker('contend'));
    await Promise.all(workers.map((child) => child.message()));
    const turns = (await Promise.all(workers.map((child) => child.send('go') && child.message()))).flat();
    expect(turns).toHaveLength(80);
    for (const key of ['one', 'two']) {
      const ordered = turns.filter((turn) => turn.key === key).sort((a, b) => a.from - b.from);
      expect(ordered.slice(1).filter((turn, i) => turn.from < ordered[i].to || turn.token <= ordered[i].token)).toEqual(
        [],
      );
    }
  });

  it.each(['SIGKILL', 'SIGSTOP'])('frees the resource of a holder that got %s, at its ttl', async (signal) => {
    const holder = worker(signal);
    const token = await holder.message();
    const pool = poolOf(connect(name, store.port).driver, [signal]);
    await sleep(2000);
    holder.kill(signal);
    expect(await pool.tryLease()).toBeUndefined();
    const lease = await pool.lease();
    expect(lease.token).toBeGreaterThan(token);
    if (signal === 'SIGKILL') return;
    holder.kill('SIGCONT');
    expect(await holder.message()).toBe('ERR_POOL_REVOKED');
    expect(await lease.extend()).toBe(true);
  });

  it.each([
    ['crash', /not connected|ECONNRE|socket hang up/],
    ['freeze', /no answer within driverTimeout/],
  ])('gives nobody a lease after a %s, says why, and recovers', async (fault, why) => {
    const proxy = await new Proxy(store.port).restore();
    onTestFinished(() => proxy.crash());
    const pool = poolOf(connect(name, proxy.port).driver, [fault, 'spare'], { driverTimeout: 700, ttl: 0 });
    const held = await pool.lease();
    proxy[fault]();
    await sleep(50);
    await expect(pool.tryLease()).rejects.toMatchObject({
      code: 'ERR_POOL_UNAVAILABLE',
      message: expect.stringMatching(why),
    });
    await expect(pool.lease({ timeout: 1000 })).rejects.toThrow(why);
    expect(await held.release()).toBe(false);
    await proxy.restore({ thaw: true });
    const leases = [await pool.lease(), await pool.lease()];
    expect(leases.map((lease) => lease.key).sort()).toEqual([fault, 'spare']);
  });
});

describe.skipIf(!hasRedis)('redis alone', () => {
  const store = useStore('redis');

  it.each([{}, { lazyConnect: true, keyPrefix: 'app:' }])(
    'wakes a waiter with no poll, with the client options %o',
    async (options) => {
      const [first, second] = times(2, () => connect('redis', store.port, options));
      const lease = await poolOf(first.driver, ['a']).lease();
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
      const pause = () => new Promise((resolve) => setImmediate(resolve));
      try {
        const next = track(poolOf(second.driver, ['a']).lease());
        for (let i = 0; i < 500 && !(await first.client.client('list')).includes('sub=1'); i++) await pause();
        for (let i = 0; i < 50; i++) await second.client.ping();
        await lease.release();
        for (let i = 0; i < 500 && next.state === 'pending'; i++) await second.client.ping();
        expect(next.state).toBe('resolved');
      } finally {
        vi.useRealTimers();
      }
    },
  );

  it('tells a holder that a restart lost its lease, and goes on raising tokens', async () => {
    const own = await stores.redis.start();
    const pool = poolOf(connect('redis', own.port).driver, ['a']);
    const lease = await pool.lease();
    await own.close();
    onTestFinished((await stores.redis.start(own.port)).close);
    expect([await lease.extend(), lease.signal.aborted]).toEqual([false, true]);
    expect((await pool.lease()).token).toBeGreaterThan(lease.token);
  });

  it('reads and writes format 1, and refuses another', async () => {
    const { client, driver } = connect('redis', store.port);
    await client.hset('{spillway}:lease:held', { format: 1, token: 5, holder: 'someone', until: 0 });
    await client.hset('{spillway}:lease:free', { format: 1, token: '9000000000000000', until: '1700000000000000' });
    await client.hset('{spillway}:lease:future', { format: 2 });
    await poolOf(driver, ['held', 'free']).lease();
    const record = {
      format: '1',
      token: '9000000000000001',
      holder: expect.any(String),
      until: expect.stringMatching(/^\d{16}$/),
    };
    expect(await client.hgetall('{spillway}:lease:free')).toEqual(record);
    await expect(poolOf(driver, ['future']).tryLease()).rejects.toThrow('has format 2');
  });
});

describe('dynamodb alone', () => {
  const store = useStore('dynamodb');

  it('does not let a delayed extension undo a later one', async () => {
    const { client, driver } = connect('dynamodb', store.port);
    const request = (holder) => ({ holder, order: 'lru', candidates: [{ key: 'slow', ttl: 30_000 }] });
    await driver.acquire(request('first'));
    const send = client.send.bind(client);
    vi.spyOn(client, 'send').mockImplementationOnce((command) => later.then(() => send(command)));
    const delayed = Promise.resolve().then(() => driver.extend('slow', 'first', 1));
    const later = sleep(10).then(() => driver.extend('slow', 'first', 30_000));
    expect([await later, await delayed, (await driver.acquire(request('second'))).key]).toEqual([
      true,
      false,
      undefined,
    ]);
  });

  it('reads and writes format 1, and refuses another', async () => {
    const { client, driver } = connect('dynamodb', store.port);
    const put = (key, Item) =>
      client.send(new PutItemCommand({ TableName: TABLE, Item: { key: { S: key }, ...Item } }));
    await put('held', { format: { N: '1' }, token: { N: '5' }, holder: { S: 'someone' }, until: { N: '0' } });
    await put('free', { format: { N: '1' }, token: { N: '7' }, until: { N: '1700000000000' } });
    await put('future', { format: { N: '2' } });
    await poolOf(driver, ['held', 'free']).lease();
    const { Item } = await client.send(new GetItemCommand({ TableName: TABLE, Key: { key: { S: 'free' } } }));
    const [holder, until] = [{ S: expect.any(String) }, { N: expect.stringMatching(/^\d{13}$/) }];
    expect(Item).toEqual({
      key: { S: 'free' },
      format: { N: '1' },
      token: { N: '8' },
      holder,
      until,
      serial: { N: expect.any(String) },
    });
    await expect(poolOf(driver, ['future']).tryLease()).rejects.toThrow('has format 2');
  });
});
