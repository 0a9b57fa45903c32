import { afterAll, beforeAll, it } from 'vitest';
import { sleep, track } from '../support/core';
import { idsOn, postgres } from '../support/databases';
import {
  ALONE,
  addressOf,
  clusterOn,
  during,
  eachDatabase,
  proxiesTo,
  proxyTo,
  replicated,
  slowQuery,
} from '../support/faults';

eachDatabase({ replicas: 1 }, (kind, servers) => {
  const isPostgres = kind === postgres;
  let other, stranger;
  beforeAll(async () => {
    [stranger] = (other = await kind.start({ replicas: 0 })).servers;
    if (!isPostgres) await stranger.admin('set global server_id = 77');
    await stranger.admin('insert into items values (-1)');
  });
  afterAll(() => other?.close());

  it.for([
    ['crash', 'from the start'],
    ['freeze', 'from the start'],
    ['crash', 'only then'],
  ])('writes nothing to an unrelated server during a %s of the primary, if it answers %s', async ([fault, when], t) => {
    const proxies = await proxiesTo(t, [stranger, ...servers]);
    if (when === 'only then') proxies[0].crash();
    const { db, write, warnings } = clusterOn(t, kind, proxies);
    const sent = proxies[0].count('insert into');
    await write();
    proxies[1][fault]();
    await proxies[0].restore();
    if (fault === 'crash') await t.expect.poll(() => db.status()[1].up).toBe(false);
    const writes = await during(3000, () => track(write()), 300);
    await proxies[1].restore({ thaw: true });
    await t.expect.poll(() => writes.filter(({ state }) => state !== 'resolved')).toEqual([]);
    t.expect([sent.value, db.status()[0].role, warnings()]).toEqual([0, 'contested', ['SPILLWAY_FOREIGN_HOST']]);
  });

  it('waits for a primary that is slow to log in, and does not start on an unrelated server', async (t) => {
    const proxies = await proxiesTo(t, [stranger, ...servers]);
    proxies[1].loginDelay = 2000;
    const { write, roles } = clusterOn(t, kind, proxies);
    await write();
    t.expect(roles()).toMatch(/^contested primary/);
  });

  if (isPostgres) {
    it('writes nothing to an unrelated server when it starts while the primary is away', async (t) => {
      const proxies = await proxiesTo(t, [stranger, ...servers]);
      proxies[1].crash();
      const { write, roles } = clusterOn(t, kind, proxies);
      await t.expect.poll(roles).toBe('contested unknown replica');
      const [sent, call] = [proxies[0].count('insert into'), write()];
      await sleep(1000);
      await proxies[1].restore();
      await call;
      t.expect(sent.value).toBe(0);
    });
  }

  it('follows the primary’s own address to another cluster', async (t) => {
    const proxies = await proxiesTo(t, servers);
    const { db, value, write } = clusterOn(t, kind, proxies);
    await write();
    proxies[0].crash();
    proxies[0].target = stranger.realPort;
    await sleep(300);
    await proxies[0].restore();
    t.expect(Number(await value(db.writer, isPostgres ? 'inet_server_port()' : '@@port'))).toBe(stranger.realPort);
  });

  it.for([
    ['several ways to one server', () => servers[0]],
    ['several servers', () => stranger],
  ])('with multiPrimary and %s, writes to the first and reads from the other', async ([, second], t) => {
    const proxies = await proxiesTo(t, [servers[0], second()]);
    const { db, write, value, roles, warnings } = clusterOn(t, kind, proxies, { multiPrimary: true });
    const [writes, reads] = ['insert into', '4242'].map((text) => proxies.map((proxy) => proxy.count(text)));
    const counts = () => [...writes, ...reads].map((counter) => counter.value);
    await t.expect.poll(roles).toBe('primary replica');
    await Promise.all([write(), value(db.reader, 4242)]);
    t.expect(counts()).toEqual([1, 0, 0, 1]);

    proxies[0].crash();
    await t.expect.poll(roles).toBe('unknown primary');
    const client = await kind.connect(db.writer);
    await kind.query(client, 'begin');
    await write(undefined, client);
    await proxies[0].restore();
    await t.expect.poll(roles).toBe('primary replica');
    // Writes have gone back, and that cuts nothing.
    await kind.query(client, 'commit');
    client.release();
    await write();
    t.expect([counts(), warnings()]).toEqual([[2, 1, 0, 1], []]);
  });

  it('with multiPrimary, prefers the best priority, and passes over a host that is read-only', async (t) => {
    const proxies = await proxiesTo(t, [servers[1], servers[0], servers[0]]);
    const hosts = proxies.map((proxy, index) => ({ ...addressOf(proxy), priority: [0, 2, 1][index] }));
    await t.expect
      .poll(clusterOn(t, kind, undefined, { hosts, multiPrimary: true }).roles)
      .toBe('replica replica primary');
  });

  it('with multiPrimary, writes to the second while the first refuses the login', async (t) => {
    const proxies = await proxiesTo(t, [servers[0], servers[0]]);
    const password = ({ port }) => (port === proxies[0].port ? 'stale' : 'secret');
    proxies[1].loginDelay = 2000;
    const { db, where } = clusterOn(t, kind, proxies, { multiPrimary: true, password });
    t.expect(await where(db.writer)).toBe('db1');
  });

  if (!isPostgres) {
    it('revokes no loan when one address leads to several servers in turn', ALONE, async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, write, events } = clusterOn(t, kind, [proxy]);
      const client = await kind.connect(db.writer);
      await kind.query(client, 'begin');
      for (const server of [stranger, servers[0], stranger]) {
        proxy.target = server.realPort;
        await proxy.cutAt('innodb_read_only', 'before');
        await sleep(700);
        await Promise.all([write(undefined, client), write()]);
      }
      await kind.query(client, 'commit');
      t.expect(events.map(([name]) => name)).toEqual(['primary']);
    });

    it('revokes no loan when @@server_id varies between checks on one connection', ALONE, async (t) => {
      const { db, write, events } = clusterOn(t, kind, await proxiesTo(t, [stranger]));
      const client = await kind.connect(db.writer);
      await kind.query(client, 'begin');
      for (const id of [78, 79, 77]) {
        await stranger.admin(`set global server_id = ${id}`);
        await sleep(700);
        await write(undefined, client);
      }
      await kind.query(client, 'commit');
      t.expect(events.map(([name]) => name)).toEqual(['primary']);
    });
  }

  it('has writes wait while a primary that was writable is read-only', ALONE, async (t) => {
    const { db, write, roles } = clusterOn(t, kind, await proxiesTo(t, servers));
    await write();
    await servers[0].setReadOnly(true);
    t.onTestFinished(() => servers[0].setReadOnly(false));
    await t.expect.poll(roles).toBe('replica replica');
    const call = track(write());
    await sleep(1000);
    t.expect(call.state).toBe('pending');
    await servers[0].setReadOnly(false);
    await t.expect.poll(() => call.state).toBe('resolved');
    t.expect(db.status()[0].role).toBe('primary');
  });

  it('returns to the real primary once a replica that was promoted by mistake is rebuilt', ALONE, async (t) => {
    const [db1, db2] = servers;
    const proxies = await proxiesTo(t, servers);
    const { db, where, write, roles, readers } = clusterOn(t, kind, proxies);
    await t.expect.poll(roles).toBe('primary replica');
    await replicated(servers);
    const query = slowQuery(kind, 60);
    const running = track(kind.query(db.writer, query.sql));
    await query.started(db1);
    // Without timelines, only a primary that is away can be succeeded.
    if (!isPostgres) proxies[0].freeze();
    await db2.promote();
    await t.expect.poll(() => db.status()[1].role).toBe('primary');
    await proxies[0].restore({ thaw: true });
    t.expect(await where(db.writer)).toBe('db2');
    await write(555_555);
    // Work on the old primary is cut, and stopped on the server.
    t.expect(running.error).toMatchObject({ code: 'ERR_POOL_REVOKED' });
    await t.expect.poll(() => query.running(db1), { interval: 200 }).toEqual([]);

    await db2.stop();
    await t.expect.poll(roles).toBe('deposed unknown');
    const waiting = track(write(666_666));
    await sleep(1500);
    t.expect([waiting.state, await idsOn(db1)]).toEqual(['pending', t.expect.not.arrayContaining([666_666])]);

    await db2.rebuild(db1);
    await t.expect.poll(roles).toBe('primary replica');
    t.expect([await where(db.writer), await readers()]).toEqual(['db1', 'db2']);
  });
});
