import { connect } from 'node:net';
import { connect as connectTls, createServer } from 'node:tls';
import pg from 'pg';
import { afterAll, beforeAll, it } from 'vitest';
import { startPgBouncer } from '../../harness/daemons';
import { LOOPBACK } from '../../harness/proxy';
import { sleep, times, track } from '../support/core';
import { idsOn, postgres } from '../support/databases';
import { clusterOn, during, eachDatabase, errorOf, loginTo } from '../support/faults';
import { proxiesTo, proxyTo, slowQuery, timed } from '../support/faults';
import { certificate, isInstalled } from '../support/servers';

const tls = certificate(`IP:${LOOPBACK}`);

eachDatabase(
  { tls },
  (kind, servers) => {
    const isPostgres = kind === postgres;
    /** A server for the one test that needs all of it. Setting it up blocks the event loop, so that comes first. */
    let spare;
    beforeAll(async () => void (spare = await kind.start({ replicas: 0 })));
    afterAll(() => spare?.close());

    it.for([
      [3000, 1],
      [3000, 3],
      [5500, 3],
    ])('serves the first queries when a login takes %i ms (%i hosts)', async ([delay, count], t) => {
      const proxies = await proxiesTo(t, servers.slice(0, count));
      for (const proxy of proxies) proxy.loginDelay = delay;
      const { db, where } = clusterOn(t, kind, proxies);
      const [written, read] = await Promise.all([where(db.writer), where(db.reader)]);
      t.expect([written, read]).toEqual(['db1', t.expect.stringMatching(/^db/)]);
    });

    it('serves the first query when the password function takes 3 s', async (t) => {
      const { db, where } = clusterOn(t, kind, await proxiesTo(t, servers), { password: () => sleep(3000, 'secret') });
      t.expect(await where(db.writer)).toBe('db1');
    });

    it.for([
      [1300, 9],
      [3500, 3],
      [5500, 2],
    ])('commits on a primary that answers %i ms late, %i statements long', async ([delay, count], t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, where, write, events } = clusterOn(t, kind, [proxy]);
      const client = await kind.connect(db.writer);
      await kind.query(client, 'begin');
      proxy.delay(delay);
      const ids = times(count - 1, (index) => delay * 100 + index);
      for (const id of ids) await write(id, client);
      await kind.query(client, 'commit');
      client.release();
      t.expect(await where(db.writer)).toBe('db1');
      t.expect(await idsOn(servers[0])).toEqual(t.expect.arrayContaining(ids));
      t.expect(events.filter(([name]) => name === 'primary')).toHaveLength(1);
    });

    it('starts on hosts that all answer 1.3 s late', async (t) => {
      const proxies = await proxiesTo(t, servers);
      for (const proxy of proxies) proxy.delay(1300);
      const { db, where } = clusterOn(t, kind, proxies);
      t.expect(await Promise.all([where(db.writer), where(db.reader)])).toEqual(['db1', t.expect.any(String)]);
    });

    it('moves reads off a slow replica, and gives them to it when no other host may have them', async (t) => {
      const proxies = await proxiesTo(t, servers);
      const { db, where, readers, fill } = clusterOn(t, kind, proxies, { readFromPrimary: false });
      await t.expect.poll(readers).toBe('db2 db3');
      await fill(db.reader, 4);
      proxies[1].delay(1300);
      await t.expect.poll(readers).toBe('db3');
      proxies[2].crash();
      t.expect(await where(db.reader)).toBe('db2');
    });

    it('does not keep a read waiting for a login while another host can serve', async (t) => {
      const proxies = await proxiesTo(t, servers.slice(0, 2));
      const { db, where, roles } = clusterOn(t, kind, proxies);
      await t.expect.poll(roles).toBe('primary replica');
      proxies[1].loginDelay = 60_000;
      t.expect(await where(db.reader)).toBe('db1');
    });

    it('gives up a login at the deadline that the application has set', async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, where } = clusterOn(t, kind, [proxy], {
        [isPostgres ? 'connectionTimeoutMillis' : 'connectTimeout']: 2000,
      });
      await t.expect.poll(() => db.status()[0].role, { timeout: 30_000 }).toBe('primary');
      proxy.loginDelay = 60_000;
      t.expect((await errorOf(where(db.writer)))?.message).toMatch(/timed out/);
      proxy.loginDelay = 0;
      await t.expect.poll(() => where(db.writer)).toBe('db1');
    });

    it.for([
      ['writer', 1, 1],
      ['writer', 8, 3],
      ['reader', 8, 3],
    ])('answers on %s after the network has dropped %i idle connections (%i hosts)', async ([side, idle, count], t) => {
      const proxies = await proxiesTo(t, servers.slice(0, count));
      const { db, where, fill } = clusterOn(t, kind, proxies);
      await db.ready();
      await fill(db[side], idle);
      for (const proxy of proxies) proxy.dropIdleAfter = 3000;
      await sleep(6500);
      // Trying each in turn would take a second apiece.
      t.expect(await timed(() => where(db[side]))).toBeLessThan(idle === 1 ? 4000 : 7000);
      t.expect(await Promise.all(times(idle, () => where(db[side])))).toHaveLength(idle);
    });

    it('lets a long query run while checks get no answer and other sessions do', async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, where } = clusterOn(t, kind, [proxy]);
      const [slow, quick] = await Promise.all(times(2, () => kind.connect(db.writer)));
      proxy.loginDelay = 60_000;
      void proxy.cutAt(/pg_is_in_recovery|read_only/, 'before', { silent: true });
      const running = kind.query(slow, slowQuery(kind, 10).sql);
      await during(10_000, () => where(quick), 1500);
      t.expect(await running).toMatchObject([{ v: 'db1' }]);
      quick.release();
      t.expect(await where(db.writer)).toBe('db1');
    });

    it('ends a query that the host was running when it went silent, and serves once it is back', async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, where } = clusterOn(t, kind, [proxy], { ssl: { ca: tls.cert } });
      await where(db.writer);
      proxy.freeze();
      let error;
      t.expect(await timed(async () => (error = await errorOf(where(db.writer))))).toBeGreaterThan(5000);
      t.expect(error).toMatchObject({ code: 'ERR_POOL_REVOKED' });
      await proxy.restore();
      t.expect(await where(db.writer)).toBe('db1');
    });

    it('cuts a TLS socket that the stream option gave, when its host goes silent', async (t) => {
      // As a cloud connector does: TLS to a tunnel, and the plain protocol inside.
      const tunnel = createServer(tls, (client) => {
        const upstream = connect(servers[0].realPort, LOOPBACK);
        client.on('error', () => {}).on('close', () => upstream.destroy());
        client.pipe(upstream.on('error', () => {})).pipe(client);
      });
      await new Promise((resolve) => tunnel.listen(0, LOOPBACK, resolve));
      t.onTestFinished(() => void tunnel.close());
      const proxy = await proxyTo(t, tunnel.address().port);
      const stream = () => {
        const socket = connectTls({ host: LOOPBACK, port: proxy.port, ca: tls.cert });
        return Object.assign(socket, { connect: () => socket });
      };
      const { db, where } = clusterOn(t, kind, [proxy], { stream });
      await where(db.writer);
      proxy.freeze();
      t.expect(await errorOf(where(db.writer))).toMatchObject({ code: 'ERR_POOL_REVOKED' });
      await proxy.restore();
      t.expect(await where(db.writer)).toBe('db1');
    });

    it.for(['is silent', 'takes logins and answers nothing'])(
      'with maxLag, serves reads when the primary %s from the start',
      async (way, t) => {
        const proxies = await proxiesTo(t, servers.slice(0, 2));
        if (way === 'is silent') proxies[0].freeze();
        else void proxies[0].cutAt(/pg_is_in_recovery|innodb_read_only/, 'before', { silent: true, times: 100 });
        const { db, where } = clusterOn(t, kind, proxies, { maxLag: '1s' });
        t.expect(await where(db.reader)).toBe('db2');
      },
    );

    if (isPostgres) {
      it('does not hold up a smart shutdown while idle', async (t) => {
        const [server] = spare.servers;
        const { db, where } = clusterOn(t, kind, [server]);
        // The writer's connection goes after 10 s without use, as that of pg.Pool does.
        await where(db.writer);
        const stopped = track(server.sandbox.stop(server.process, 'SIGTERM'));
        await t.expect.poll(() => stopped.state, { timeout: 20_000 }).toBe('resolved');
      });
    }

    if (isPostgres && isInstalled('pgbouncer', 'pgbouncer')) {
      it.for(['with', 'without'])('has writes wait for a paused PgBouncer, %s open connections', async (open, t) => {
        const bouncer = await startPgBouncer(servers[0]);
        t.onTestFinished(() => bouncer.close());
        const { db, write, fill } = clusterOn(t, kind, [bouncer]);
        await db.ready();
        if (open === 'with') await fill(db.writer, 2);
        const console = new pg.Client({ ...loginTo(kind), host: LOOPBACK, port: bouncer.port, database: 'pgbouncer' });
        await console.on('error', () => {}).connect();
        await console.query('PAUSE');
        const writes = await during(11_000, () => track(write()), 700);
        t.expect(writes.filter(({ state }) => state !== 'pending')).toEqual([]);
        await console.query('RESUME');
        await console.end();
        await t.expect.poll(() => writes.filter(({ state }) => state !== 'resolved')).toEqual([]);
      });
    }

    if (!isPostgres) {
      // A server blocks no client on loopback, but counts the same broken handshakes.
      it('breaks off no handshake with a slow host, which would count toward max_connect_errors', async (t) => {
        const [server] = spare.servers;
        const broken = async () => (await server.admin(`show global status like 'Aborted_connects'`))[0].Value;
        const before = await broken();
        server.proxy.delay(2500);
        const { db, where } = clusterOn(t, kind, [server], { connectTimeout: 1000 });
        await during(8000, () => track(where(db.writer)), 1000);
        server.proxy.delay(0);
        await t.expect.poll(() => where(db.writer)).toBe('db1');
        t.expect([server.proxy.accepted > 2, await broken()]).toEqual([true, before]);
      });
    }
  },
  { atOnce: 50 },
);
