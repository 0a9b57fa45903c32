import { createServer } from 'node:net';
import { it } from 'vitest';
import { LOOPBACK } from '../../harness/proxy';
import { fail, never, sleep, times, track } from '../support/core';
import { mysql, postgres } from '../support/databases';
import { clusterOn, during, eachDatabase, errorOf, newUser, proxiesTo, proxyTo, timed } from '../support/faults';

/** A server that turns every login down with an error that nobody knows. */
const strangeRefusal = (kind) => {
  if (kind !== postgres) return Buffer.from('\x07\0\0\0\xff\x39\x30nope', 'latin1');
  return Buffer.from('E\0\0\0\x19SFATAL\0CZZ999\0Mnope\0\0', 'latin1');
};

eachDatabase(
  { replicas: 1 },
  (kind, servers) => {
    const isPostgres = kind === postgres;
    const alter = (user, postgresWay, mariadbWay) =>
      servers[0].admin(`alter user ${user} ${isPostgres ? postgresWay : mariadbWay}`);

    const refusals = {
      'a closed port': ({ proxies }) => proxies.forEach((proxy) => proxy.refuse()),
      'a login that hangs': ({ proxies }) => proxies.forEach((proxy) => (proxy.loginDelay = 60_000)),
      'a changed password': ({ user }) => alter(user, `password 'other'`, `identified by 'other'`),
      'a locked account': ({ user }) => alter(user, 'nologin', 'account lock'),
      'a connection limit': ({ user }) => alter(user, 'connection limit 1', 'with max_user_connections 1'),
      'a password function that fails': ({ secret }) => (secret.get = fail('no token')),
      'a password function that hangs': ({ secret }) => (secret.get = never),
      async 'an error that nobody knows'({ proxies, t }) {
        const server = createServer((socket) =>
          socket
            .on('error', () => {})
            .resume()
            .end(strangeRefusal(kind)),
        );
        await new Promise((resolve) => server.listen(0, LOOPBACK, resolve));
        t.onTestFinished(() => void server.close());
        for (const proxy of proxies) proxy.target = server.address().port;
      },
    };

    it.for(Object.keys(refusals))('keeps using open connections through %s', async (refusal, t) => {
      const [user, proxies] = await Promise.all([newUser(kind, servers), proxiesTo(t, servers)]);
      const secret = { get: () => 'secret' };
      const { db, where, fill, roles } = clusterOn(t, kind, proxies, { user, password: () => secret.get() });
      await t.expect.poll(roles).toBe('primary replica');
      await Promise.all([fill(db.writer, 2), fill(db.reader, 2)]);
      await refusals[refusal]({ user, proxies, secret, t });
      // More callers than connections, so that logins are tried.
      const burst = () => Promise.all([db.writer, db.reader].flatMap((pool) => times(4, () => where(pool))));
      const right = [...times(4, () => 'db1'), ...times(4, () => t.expect.any(String))];
      for (const answers of await during(2000, burst, 300)) t.expect(answers).toEqual(right);
      // The checks lose their own connections too.
      await Promise.all(proxies.map((proxy) => proxy.cutAt(/pg_is_in_recovery|innodb_read_only/, 'before')));
      for (const answers of await during(8000, burst, 300)) t.expect(answers).toEqual(right);
      t.expect(roles()).toBe('primary replica');
    });

    it('reads from a slow replica that has connections, when no host takes logins', async (t) => {
      const [user, proxies] = await Promise.all([newUser(kind, servers), proxiesTo(t, servers)]);
      const { db, where, roles } = clusterOn(t, kind, proxies, { user });
      await t.expect.poll(roles).toBe('primary replica');
      await t.expect.poll(() => where(db.reader)).toBe('db2');
      await alter(user, 'nologin', 'account lock');
      proxies[1].delay(1300);
      t.expect(await during(7000, () => where(db.reader))).toContain('db2');
    });

    it('keeps using an open connection that has rested, while the port is closed', async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, value } = clusterOn(t, kind, [proxy]);
      const session = await value(db.writer, kind.session);
      proxy.refuse();
      await proxy.cutAt(/pg_is_in_recovery|innodb_read_only/, 'before');
      await sleep(7500);
      t.expect(await value(db.writer, kind.session)).toBe(session);
    });

    it('tries a stale password at most three times in 10 s, and recovers with the right one', async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      let password = 'stale';
      const { db, where } = clusterOn(t, kind, [proxy], { password: () => password });
      t.expect(await errorOf(where(db.writer))).toMatchObject({ code: kind.codes.password });
      await sleep(10_000);
      t.expect(proxy.accepted).toBeLessThanOrEqual(3);
      password = 'secret';
      t.expect(await where(db.writer)).toBe('db1');
    });

    it('backs off too when the password goes stale later', async (t) => {
      const [user, proxy] = await Promise.all([newUser(kind, servers), proxyTo(t, servers[0].realPort)]);
      let password = 'secret';
      const { db, where } = clusterOn(t, kind, [proxy], { user, password: () => password });
      await db.ready();
      await alter(user, `password 'new'`, `identified by 'new'`);
      const before = proxy.accepted;
      t.expect(await errorOf(where(db.writer))).toMatchObject({ code: kind.codes.password });
      await sleep(10_000);
      t.expect(proxy.accepted - before).toBeLessThanOrEqual(3);
      password = 'new';
      t.expect(await where(db.writer)).toBe('db1');
    });

    it('tries a wrong password about once a second while callers keep coming', async (t) => {
      const proxy = await proxyTo(t, servers[0].realPort);
      const { db, where } = clusterOn(t, kind, [proxy], { password: 'stale' });
      let errors;
      const took = await timed(async () => {
        errors = await Promise.all(
          await during(8000, () => [errorOf(where(db.writer)), errorOf(where(db.reader))], 20).then((all) =>
            all.flat(),
          ),
        );
      });
      t.expect(new Set(errors.map((error) => error.code))).toEqual(new Set([kind.codes.password]));
      t.expect(proxy.accepted).toBeGreaterThan(2);
      t.expect(proxy.accepted).toBeLessThanOrEqual(took / 1000 + 5);
    });

    it.runIf(kind === mysql).for([
      ['no way to get the key', {}, 'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED'],
      ['a key that is none', { serverPublicKey: 'rubbish' }, /^ERR_OSSL_/],
    ])('fails at once, as the driver does, when a login has %s', async ([, options, code], t) => {
      const [user, proxy] = await Promise.all([newUser(kind, servers), proxyTo(t, servers[0].realPort)]);
      const { db, where } = clusterOn(t, kind, [proxy], { user, allowPublicKeyRetrieval: false, ...options });
      t.expect((await errorOf(where(db.writer))).code).toMatch(code);
      t.expect(proxy.accepted).toBeLessThanOrEqual(2);
    });

    // MySQL has no limit that admits nobody.
    it.skipIf(kind === mysql)('serves a caller who waits for a full server, soon after it has room', async (t) => {
      const [user, proxy] = await Promise.all([newUser(kind, servers), proxyTo(t, servers[0].realPort)]);
      await alter(user, 'connection limit 0', 'with max_user_connections -1');
      const { db, where } = clusterOn(t, kind, [proxy], { user });
      const call = where(db.writer);
      await sleep(5000);
      t.expect(proxy.accepted).toBeLessThanOrEqual(10);
      await alter(user, 'connection limit -1', 'with max_user_connections 0');
      t.expect(await call).toBe('db1');
    });

    it.for([
      ['throws', fail('no token'), /password function failed for 127\.0\.0\.1:\d+: no token/],
      [
        'rejects',
        () => Promise.reject(new Error('no token')),
        /password function failed for 127\.0\.0\.1:\d+: no token/,
      ],
      ['rejects with nothing', () => Promise.reject(), /password function failed for 127\.0\.0\.1:\d+/],
      ['rejects slowly', () => sleep(300).then(fail('no token')), /password function failed for 127\.0\.0\.1:\d+/],
      ['hangs', never, /127\.0\.0\.1:\d+.*password function/],
    ])('calls a password function that %s at most once a second for each host', async ([, broken, message], t) => {
      const proxies = await proxiesTo(t, servers);
      const calls = [];
      let answer = broken;
      const password = ({ host, port, user }) => (calls.push({ host, port, user, at: performance.now() }), answer());
      const { db, where } = clusterOn(t, kind, proxies, { password });
      const queries = await during(3000, () => [errorOf(where(db.writer)), errorOf(where(db.reader))]);
      for (const error of await Promise.all(queries.flat())) t.expect(error.message).toMatch(message);
      for (const { port } of proxies) {
        const own = calls.filter((call) => call.port === port);
        t.expect(own[0]).toMatchObject({ host: LOOPBACK, user: 'app' });
        t.expect(Math.min(...own.slice(1).map(({ at }, index) => at - own[index].at))).toBeGreaterThan(950);
      }
      answer = () => 'secret';
      await t.expect.poll(() => where(db.writer)).toBe('db1');
    });

    it.for([undefined, 42, {}])(
      'fails the caller, and nothing else, when the password function gives %o',
      async (given, t) => {
        const proxy = await proxyTo(t, servers[0].realPort);
        let password = given;
        const { db, where } = clusterOn(t, kind, [proxy], { password: () => password });
        const call = track(where(db.writer));
        await t.expect.poll(() => call.state, { timeout: 8000 }).toBe('rejected');
        t.expect(call.error.message).toMatch(/password/i);
        password = 'secret';
        t.expect(await where(db.writer)).toBe('db1');
      },
    );

    it('reads from the primary while the replica refuses the password', async (t) => {
      const proxies = await proxiesTo(t, servers);
      const password = ({ port }) => (port === proxies[0].port ? 'secret' : 'stale');
      proxies[0].loginDelay = 2000;
      const start = performance.now();
      const { db, where } = clusterOn(t, kind, proxies, { password });
      t.expect(new Set(await during(4000, () => where(db.reader)))).toEqual(new Set(['db1']));
      t.expect(proxies[1].accepted).toBeLessThanOrEqual((performance.now() - start) / 1000 + 5);
    });
  },
  { atOnce: 50 },
);
