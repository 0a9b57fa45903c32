import { writeFileSync } from 'node:fs';
import Redis from 'ioredis';
import { LeasePool } from 'spillway/leases';
import { RedisDriver } from 'spillway/leases/redis';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { freePort, LOOPBACK, Proxy } from '../../harness/proxy';
import { requireProgram, Sandbox, waitUntil } from '../../harness/sandbox';
import { never, track } from '../support/core';
import { isInstalled } from '../support/servers';

const hasRedis = isInstalled('redis-server', 'redis-server');

/** Redis servers that end together. `start` gives a client of one, which has its `port`. */
function redisGroup() {
  const sandbox = new Sandbox();
  const admins = [];
  return {
    async start(lines, ...flags) {
      const port = await freePort();
      const file = sandbox.path(`${port}.conf`);
      writeFileSync(file, [`bind ${LOOPBACK}`, `port ${port}`, ...lines, ''].join('\n'));
      sandbox.handOver();
      await sandbox.serve(requireProgram('redis-server'), [file, ...flags], { port, signal: 'SIGKILL' });
      admins.push(Object.assign(new Redis(port, LOOPBACK), { port }).on('error', () => {}));
      return admins.at(-1);
    },
    close: () => (admins.forEach((admin) => admin.disconnect()), sandbox.close()),
  };
}

function poolOn(client, { prefix, ...options } = {}) {
  const pool = new LeasePool({ resources: ['a'], driver: new RedisDriver(client, { prefix }), ...options });
  client.on('error', () => {});
  onTestFinished(() => pool.drain({ force: true }).then(() => client.disconnect()));
  return pool;
}

describe.skipIf(!hasRedis)('Redis Sentinel', () => {
  async function start() {
    const group = redisGroup();
    onTestFinished(group.close);
    const old = await group.start(['save ""', 'repl-diskless-sync-delay 0']);
    const next = await group.start(['save ""', `replicaof ${LOOPBACK} ${old.port}`]);
    await waitUntil('the replica', async () => (await next.info()).includes('master_link_status:up'));
    const sentinel = await group.start([`sentinel monitor main ${LOOPBACK} ${old.port} 1`], '--sentinel');
    const proxy = await new Proxy(sentinel.port).restore();
    onTestFinished(() => proxy.crash());
    return {
      old,
      next,
      proxy,
      sentinel,
      connect: (sentinels = [sentinel]) =>
        new Redis({ name: 'main', sentinels: sentinels.map(({ port }) => ({ host: LOOPBACK, port })) }),
      async failOver() {
        await waitUntil('a failover', () => sentinel.call('sentinel', 'failover', 'main'));
        const master = () => sentinel.call('sentinel', 'get-master-addr-by-name', 'main');
        await waitUntil('the new master', async () => Number((await master())[1]) === next.port);
      },
    };
  }

  it('tells a holder at its next renewal that the master was replaced, though the old one lives on', async () => {
    const { old, next, connect, failOver } = await start();
    const client = connect();
    const pool = poolOn(client, { resources: ['a', 'b'], ttl: 6000 });
    const manual = await pool.lease({ ttl: 0 });
    const task = track(pool.use(never));
    await expect.poll(() => pool.stats().lent).toBe(2);
    expect(await manual.extend()).toBe(true);
    await failOver();

    expect([await manual.extend(), manual.signal.reason?.code]).toEqual([false, 'ERR_POOL_REVOKED']);
    await expect.poll(() => task.error?.message).toMatch('the lease was lost');

    // Its client is still on the old master, but its new leases are on the new one, and exclude others there.
    const leases = [await pool.lease({ ttl: 0 }), await pool.lease({ ttl: 0 })];
    expect(await leases[0].extend()).toBe(true);
    expect([client.stream.remotePort, (await old.role())[0]]).toEqual([old.port, 'master']);
    const other = poolOn(connect(), { resources: ['a', 'b'] });
    expect(await other.tryLease()).toBeUndefined();
    expect(await leases[0].release()).toBe(true);
    expect(await next.hget(`{spillway}:lease:${leases[0].key}`, 'holder')).toBeNull();
  });

  it.each(['crash', 'freeze'])('goes on leasing after a %s of every Sentinel', async (fault) => {
    const { proxy, connect } = await start();
    const pool = poolOn(connect([proxy]), { driverTimeout: 10_000 });
    const lease = await pool.lease();
    proxy[fault]();
    expect([await lease.extend(), await lease.release(), (await pool.lease()).key]).toEqual([true, true, 'a']);
  });

  it('hears of a failover from the second Sentinel when the first is silent', async () => {
    const { proxy, sentinel, connect, failOver } = await start();
    const lease = await poolOn(connect([proxy, sentinel]), { ttl: 0 }).lease();
    proxy.freeze();
    expect(await lease.extend()).toBe(true);
    await failOver();
    expect(await lease.extend()).toBe(false);
  });

  it('does not ask the Sentinels for each of many quick leases', async () => {
    const { connect } = await start();
    const client = connect();
    const pool = poolOn(client);
    const duplicate = vi.spyOn(client, 'duplicate');
    for (let i = 0; i < 200; i++) await pool.use(() => {});
    expect(duplicate.mock.calls.length).toSatisfy((count) => count > 0 && count < 100);
  });
});

describe.skipIf(!hasRedis)('Redis Cluster', () => {
  let group;
  const nodes = [];
  const resources = ['a', 'b', 'c'];
  const connect = () => new Redis.Cluster(nodes.map(({ port }) => ({ host: LOOPBACK, port })));

  beforeAll(async () => {
    group = redisGroup();
    for (const slots of [
      [0, 8191],
      [8192, 16383],
    ]) {
      const bus = await freePort();
      const cluster = ['cluster-enabled yes', `cluster-port ${bus}`, `cluster-config-file nodes-${bus}.conf`];
      const node = await group.start(['save ""', ...cluster]);
      await node.call('cluster', 'addslotsrange', ...slots);
      await nodes[0]?.call('cluster', 'meet', LOOPBACK, node.port, bus);
      nodes.push(node);
    }
    for (const node of nodes)
      await waitUntil('the cluster', async () => (await node.call('cluster', 'info')).includes('cluster_state:ok'));
  });
  afterAll(() => group.close());

  it.each([undefined, 'app:{devices}:'])('passes leases between clients with the prefix %s', async (prefix) => {
    const [first, second] = [poolOn(connect(), { prefix, resources }), poolOn(connect(), { prefix, resources })];
    const leases = await Promise.all(resources.map(() => first.lease()));
    expect([await second.tryLease(), await leases[1].extend()]).toEqual([undefined, true]);
    const waiter = second.lease();
    await leases[1].release();
    expect((await waiter).key).toBe(leases[1].key);
  });

  it.each(['plain:', 'empty{}:'])('says that the prefix %s has no hash tag', async (prefix) => {
    const pool = poolOn(connect(), { prefix, resources });
    await expect(pool.tryLease()).rejects.toThrow(`the prefix "${prefix}" has no hash tag`);
    await expect(pool.lease({ timeout: 200 })).rejects.toThrow('has no hash tag');
  });

  it('needs no hash tag for a single resource', async () => {
    expect(await poolOn(connect(), { prefix: 'single:' }).use((key) => key)).toBe('a');
  });
});
