import { it } from 'vitest';
import { startPgBouncer } from '../../harness/daemons';
import { LOOPBACK } from '../../harness/proxy';
import { sleep, times, track } from '../support/core';
import { idsOn, postgres } from '../support/databases';
import { clusterOn, during, eachDatabase, errorOf, newUser, proxiesTo, proxyTo } from '../support/faults';
import { slowQuery, standIn } from '../support/faults';
import { certificate, isInstalled } from '../support/servers';

const tls = certificate(`IP:${LOOPBACK}`);

// What one session does, or leaves behind, is its own affair.
eachDatabase(
  { replicas: 1, tls },
  (kind, servers) => {
    const isPostgres = kind === postgres;
    const signal = (errno, text) => `signal sqlstate 'HY000' set mysql_errno = ${errno}, message_text = '${text}'`;
    const insert = 'insert into items values (0)';
    const readOnlyErrors = isPostgres
      ? [
          ['a read-only session', 'set default_transaction_read_only = on', insert, { code: '25006' }],
          ['a read-only transaction', 'begin read only', insert, { code: '25006' }],
          ['a function', 'select 1', `do $$ begin raise sqlstate '25006'; end $$`, { code: '25006' }],
          [
            'a function that fakes a shutdown',
            'select 1',
            `do $$ begin raise sqlstate '57P01'; end $$`,
            { code: '57P01' },
          ],
        ]
      : [
          ['a read-only session', 'set session transaction read only', insert, { errno: 1792 }],
          ['a read-only transaction', 'start transaction read only', insert, { errno: 1792 }],
          ['another option', 'select 1', signal(1290, 'running with the --secure-file-priv option'), { errno: 1290 }],
          ['a procedure', 'select 1', signal(1290, 'running with the --read-only option'), { errno: 1290 }],
          ['a procedure that fakes a lost quorum', 'select 1', signal(1047, 'WSREP is not ready'), { errno: 1047 }],
        ];

    it.for(readOnlyErrors)('keeps the error of %s from other writers', async ([, setUp, statement, expected], t) => {
      const { db, write, events, fill } = clusterOn(t, kind, await proxiesTo(t, servers));
      await fill(db.writer, 3);
      const spoil = async () => {
        const client = await kind.connect(db.writer);
        await kind.query(client, setUp);
        t.expect(await errorOf(kind.query(client, statement))).toMatchObject(expected);
        client.release();
        // Writes go on at once, with no wait for a check.
        t.expect(db.status()[0]).toMatchObject({ role: 'primary', up: true });
      };
      await Promise.all([during(2500, spoil, 20), during(2500, () => write(), 5)]);
      t.expect(events.map(([name]) => name)).toEqual(['primary']);
    });

    if (isPostgres) {
      it.for(['database', 'user'])(
        'takes a primary whose %s is read-only by default for the primary',
        async (what, t) => {
          const user = await newUser(kind, servers);
          await servers[0].admin(
            `create database ${user} owner ${user}`,
            `alter ${what} ${user} set default_transaction_read_only = on`,
          );
          const { db, roles, value } = clusterOn(t, kind, await proxiesTo(t, servers), { user, database: user });
          await t.expect.poll(roles).toBe('primary replica');
          for (let i = 0; i < 3; i++) {
            t.expect(await errorOf(db.writer.query('create table plain ()'))).toMatchObject({ code: '25006' });
            await db.writer.query(`begin read write; create table meant${i} (); commit`);
          }
          // As a program does that means to write for a while.
          await db.writer.query('set default_transaction_read_only = off');
          await sleep(1200);
          t.expect([await value(db.writer, '1'), roles()]).toEqual([1, 'primary replica']);
        },
      );

      it('lets the application make its sessions read-only by an option', async (t) => {
        const options = '-c default_transaction_read_only=on';
        const { db, write, where } = clusterOn(t, kind, await proxiesTo(t, servers), { options });
        t.expect([await errorOf(write()), await where(db.writer)]).toMatchObject([{ code: '25006' }, 'db1']);
      });
    } else {
      it.for(['query', 'execute', 'a borrowed connection', 'a stream'])(
        'commits the next write after a procedure has failed in its transaction, through %s',
        async (way, t) => {
          const user = await newUser(kind, servers);
          const id = Number(user.slice(4)) * 1e6;
          await servers[0].admin(
            `create procedure ${user}() begin start transaction; insert into items values (${id}); select 1; ${signal(1644, 'no')}; end`,
          );
          const { db, write } = clusterOn(t, kind, await proxiesTo(t, servers), { user, connectionLimit: 1 });
          const call = `call ${user}()`;
          if (way === 'a stream') await new Promise((resolve) => db.writer.query(call).on('error', resolve));
          else if (way === 'a borrowed connection') {
            const client = await kind.connect(db.writer);
            await new Promise((resolve) => client.query(call, () => resolve(client.release())));
          } else t.expect(await errorOf(db.writer.promise()[way](call))).toMatchObject({ errno: 1644 });
          await write(id + 1);
          t.expect((await idsOn(servers[0])).filter((each) => each === id || each === id + 1)).toEqual([id + 1]);
        },
      );

      it('gives a node that answers every query with 1047 nothing, and fails no read', async (t) => {
        let cutOff = false;
        const refusal = Buffer.from(
          '\0\0\0\x01\xff\x17\x04#08S01WSREP has not yet prepared node for application use',
          'latin1',
        );
        refusal[0] = refusal.length - 4;
        const node = await standIn(t, servers[1], (chunk, client) =>
          cutOff && chunk[3] === 0 && chunk[4] === 3 ? void client.write(refusal) : chunk,
        );
        const { db, where, readers, roles } = clusterOn(t, kind, [await proxyTo(t, servers[0].realPort), node]);
        await t.expect.poll(readers).toBe('db2');
        cutOff = true;
        const reads = await during(1500, () => Promise.all(times(4, () => where(db.reader))));
        t.expect(new Set(reads.flat())).toEqual(new Set(['db1']));
        await t.expect.poll(roles).toBe('primary unknown');
        cutOff = false;
        await t.expect.poll(readers).toBe('db2');
      });
    }

    const longQuery = () => {
      const query = slowQuery(kind, 60);
      // MariaDB notices a closed socket in a long sleep(), but not while it works.
      const sql = `select (select count(*) from ${kind.series(3000)} where sleep(0.02 + 0 * seq) = 0) as ${query.tag}`;
      return isPostgres ? query : { ...query, sql };
    };
    const ways = {
      async 'times out'({ pool, query }) {
        return track(kind.query(pool, kind.queryTimeout(query.sql, 1500)));
      },
      async 'times out on a client that is kept'({ pool, query }) {
        return track(kind.query(await kind.connect(pool), kind.queryTimeout(query.sql, 1500)));
      },
      async 'times out in a transaction'({ pool, query }) {
        const client = await kind.connect(pool);
        await kind.query(client, 'begin');
        const rollBack = () => kind.query(client, 'rollback').finally(() => client.release());
        return track(kind.query(client, kind.queryTimeout(query.sql, 1500)).finally(rollBack));
      },
      async 'has its client destroyed'({ pool, query, server }) {
        const client = await kind.connect(pool);
        track(kind.query(client, query.sql));
        await query.started(server);
        if (isPostgres) client.release(true);
        else client.destroy();
        return { state: 'rejected' };
      },
      async 'is running at a forced end'({ db, pool, query, server }) {
        const call = track(kind.query(pool, query.sql));
        await query.started(server);
        await db.end({ force: true });
        return call;
      },
    };
    const cases = Object.keys(ways).flatMap((way) => [
      [way, 'writer', 'plain'],
      [way, 'reader', 'TLS'],
    ]);

    it.for(cases)('has the server stop a query that %s (%s, %s)', async ([way, side, link], t) => {
      const ssl = link === 'TLS' ? { ca: tls.cert } : undefined;
      const { db, readers, roles } = clusterOn(t, kind, await proxiesTo(t, servers), { ssl });
      await t.expect.poll(roles).toBe('primary replica');
      await t.expect.poll(readers).toBe('db2');
      const server = servers[side === 'writer' ? 0 : 1];
      const query = longQuery();
      const call = await ways[way]({ db, pool: db[side], query, server });
      await t.expect.poll(() => call.state).toBe('rejected');
      await t.expect.poll(() => query.running(server), { timeout: 4000, interval: 200 }).toEqual([]);
      t.expect(db.status()[side === 'writer' ? 0 : 1].cancellations).toBeGreaterThan(0);
    });

    it('has a server that is full stop a query that times out', async (t) => {
      const user = await newUser(kind, servers);
      const { db, where } = clusterOn(t, kind, await proxiesTo(t, servers.slice(0, 1)), { user });
      await where(db.writer);
      await servers[0].admin(`alter user ${user} ${isPostgres ? 'connection limit 1' : 'with max_user_connections 1'}`);
      const query = longQuery();
      t.expect(await errorOf(kind.query(db.writer, kind.queryTimeout(query.sql, 1000)))).toBeInstanceOf(Error);
      await t.expect.poll(() => query.running(servers[0]), { timeout: 4000, interval: 200 }).toEqual([]);
    });

    if (isPostgres) {
      it.for(isInstalled('pgbouncer', 'pgbouncer') ? ['directly', 'through PgBouncer'] : ['directly'])(
        'has the server stop a query that passes the pool’s query_timeout, %s',
        async (way, t) => {
          const host = way === 'directly' ? await proxyTo(t, servers[0].realPort) : await startPgBouncer(servers[0]);
          t.onTestFinished(() => host.close?.());
          const { db, where } = clusterOn(t, kind, [host], { query_timeout: 2000 });
          const query = longQuery();
          t.expect(await errorOf(db.writer.query(query.sql))).toMatchObject({ message: 'Query read timeout' });
          await t.expect.poll(() => query.running(servers[0]), { timeout: 4000, interval: 200 }).toEqual([]);
          t.expect(await where(db.writer)).toBe('db1');
        },
      );
    }
  },
  { atOnce: 10 },
);
