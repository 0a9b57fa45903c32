import { once } from 'node:events';
import * as mysqlAdapter from 'spillway/mysql';
import * as pgAdapter from 'spillway/pg';
import { describe, expect, it, onTestFinished } from 'vitest';
import { databases, postgres } from '../support/databases';
import { sharedFleet } from '../support/shared-fleet';

describe.each(databases.filter(({ present }) => present))('rare turns of events on $name', (kind) => {
  const fleet = sharedFleet(kind);
  const isPg = kind === postgres;
  const second = () => fleet.servers[1];

  /** A single connection, as a library makes it. */
  function hold(db, host) {
    const client = isPg
      ? new (pgAdapter.driverFor(db).Client)({ host })
      : mysqlAdapter.driverFor(db).createConnection({ host });
    const errors = [];
    client.on('error', (error) => errors.push(error));
    return { client, errors, connected: isPg ? client.connect() : once(client, 'connect') };
  }

  async function pauseReplica() {
    await second().admin(kind.pauseReplica);
    onTestFinished(() => second().admin(kind.resumeReplica));
  }

  it('ends while a library is still connecting, and tells it', async () => {
    const { db } = await fleet.open();
    const { errors, connected } = hold(db, 'writer');
    await Promise.all([db.end(), connected]);
    await expect.poll(() => errors.length).toBe(1);
  });

  it('keeps the connection of a library on the worse tier with failback off', async () => {
    const { db, roles, where, value } = await fleet.open({ balancer: { failback: false } });
    second().proxy.crash();
    await expect.poll(roles).toBe('primary unknown replica');
    const { client, connected } = hold(db, 'reader');
    await connected;
    const session = await value(client, kind.session);
    await second().proxy.restore();
    await expect.poll(roles).toBe('primary replica replica');
    expect([await where(client), await value(client, kind.session)]).toEqual(['db3', session]);
  });

  it('returns to a replica that only went quiet for a moment, with failback off', async () => {
    const { db, where } = await fleet.open({ balancer: { failback: false, checkTimeout: 30_000 } });
    await expect.poll(() => where(db.reader)).toBe('db2');
    second().proxy.freeze();
    expect(await where(db.reader)).toBe('db3');
    await second().proxy.restore({ thaw: true });
    await expect.poll(() => where(db.reader)).toBe('db2');
  });

  if (!isPg)
    it('lets a slow transaction finish while its pool is ending', async () => {
      const { db, write } = await fleet.open();
      const client = await kind.connect(db.writer);
      await kind.query(client, 'begin');
      const ended = db.writer.promise().end();
      await new Promise((resolve) => setTimeout(resolve, 2200));
      await expect(write(7, client)).resolves.toMatchObject({ affectedRows: 1 });
      client.release();
      await ended;
    });

  it('traces a leak to a borrower who came before the roles were known', async () => {
    const warned = once(process, 'warning');
    const db = kind.createCluster(fleet.url(), { pool: { leakTrace: true, leakDetectionThreshold: 100 } });
    onTestFinished(() => db.end({ force: true }));
    await kind.connect(db.writer);
    expect((await warned)[0].message).toContain('The stack shows where it was acquired');
  });

  it('takes a port after each name in the option host', async () => {
    const host = fleet.servers.map((server) => `${server.host}:${server.port}`).join(',');
    const db = kind.createCluster(fleet.url([second()]), { host, port: second().port });
    onTestFinished(() => db.end({ force: true }));
    expect(
      db
        .status()
        .map(({ name }) => name)
        .join(','),
    ).toBe(host);
  });

  it('lets a borrower read its writes while the cluster is ending', async () => {
    const { db, write, value } = await fleet.open({ readYourWrites: true });
    const client = await kind.connect(db.reader);
    await write(1);
    const ended = db.end();
    const seen = await value(client, '(select count(*) from items where id = 1)').finally(() => client.release());
    expect(Number(seen)).toBe(1);
    await ended;
  });

  it('gives back a second connection that arrives after its borrower has given up', async () => {
    const { db, write } = await fleet.open({ readYourWrites: true });
    const client = await kind.connect(db.reader);
    await pauseReplica();
    await write(2);
    const begun = kind.query(client, 'begin').catch(() => {});
    if (isPg) client.release(true);
    else client.destroy();
    await begun;
    await expect.poll(() => db.status().map(({ reader }) => reader?.lent ?? 0)).toEqual([0, 0, 0]);
  });

  it.runIf(isPg)('survives the death of an idle client whose borrower removed all its listeners', async () => {
    const { db, value } = await fleet.open();
    const client = await kind.connect(db.writer);
    const session = await value(client, kind.session);
    client.removeAllListeners();
    client.release();
    await fleet.servers[0].admin(kind.kill(session));
    await expect.poll(() => db.writer.totalCount).toBe(0);
    expect(() => client.emit('error', new Error('again'))).not.toThrow();
  });

  it.runIf(isPg)('does not cancel a query for the timeout of one that waited behind it', async () => {
    const { db } = await fleet.open();
    const client = await kind.connect(db.writer);
    const slow = client.query('select 1 as v, pg_sleep(1)');
    await expect(client.query(kind.queryTimeout('select 2', 50))).rejects.toThrow('Query read timeout');
    expect((await slow).rows[0].v).toBe(1);
    client.release();
  });

  it.runIf(isPg).each(['writer', 'reader'])("keeps a library's bad login on %s to its own callers", async (host) => {
    const { db } = await fleet.open();
    const pool = new (pgAdapter.driverFor(db).Pool)({ host, options: '-c nonsense=1' });
    for (let round = 0; round < 3; round++) {
      await Promise.all([
        expect(pool.query('select 1')).rejects.toThrow('nonsense'),
        db[host].connect().then((client) => client.release(true)),
      ]);
    }
    expect(db.status().map(({ up }) => up)).toEqual([true, true, true]);
  });

  it.runIf(!isPg).each(['writer', 'reader'])('fails a stream of %s whose connection it cuts', async (side) => {
    const { db } = await fleet.open();
    const client = await kind.connect(db[side]);
    const rows = client.query('select sleep(5)').stream().toArray();
    await Promise.all([expect(rows).rejects.toMatchObject({ code: 'ERR_POOL_REVOKED' }), db.end({ force: true })]);
  });
});
