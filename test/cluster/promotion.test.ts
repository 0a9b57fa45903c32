import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { LOOPBACK, Proxy } from '../../harness/proxy';
import { record, sleep, times, track } from '../support/core';
import { clusterOf, databases, idsOn, mariadb, postgres, serversFor } from '../support/databases';

async function pair(kind, options?) {
  const fleet = await serversFor(kind, { replicas: 1 });
  const cluster = clusterOf(kind, fleet.url(), options);
  await cluster.db.ready();
  return { ...cluster, fleet, old: fleet.servers[0], heir: fleet.servers[1] };
}

describe.for(databases)('$name', (kind) => {
  if (!kind.present) return void it.skip('is not installed');

  it.each(['crash', 'freeze', 'kill'])('moves writes to the promoted replica after a %s, for good', async (fault) => {
    const { db, write, where, roles, old, heir } = await pair(kind, { balancer: { revokeAfter: 0 } });
    const primaries = record(db, 'primary');
    const [acknowledged, failed] = [[], []];
    let next = 0;
    let running = true;
    const load = Promise.all(
      times(8, async () => {
        while (running && next < 20_000) {
          const id = ++next;
          await write(id).then(
            () => sleep(5, acknowledged.push(id)),
            () => failed.push(id),
          );
        }
      }),
    );
    await expect.poll(() => acknowledged.length).toBeGreaterThan(50);
    await (fault === 'kill' ? old.stop() : old.proxy[fault]());
    await sleep(200);
    const lastBefore = next;
    await heir.promote();
    await expect.poll(() => next).toBeGreaterThan(lastBefore + 50);
    await (fault === 'kill' ? old.start() : old.proxy.restore({ thaw: true }));
    await expect.poll(roles).toBe('deposed primary');
    await sleep(300);
    running = false;
    await load;

    const [onOld, onHeir] = [await idsOn(old), await idsOn(heir)];
    expect(failed.length).toBeLessThanOrEqual(8);
    expect(onOld.filter((id) => id > lastBefore)).toEqual([]);
    expect(onHeir).toEqual([...new Set(onHeir)]);
    expect(onHeir).toEqual(expect.arrayContaining(acknowledged.filter((id) => id > lastBefore)));
    expect([await where(db.reader), primaries.map(([, host]) => host.port)]).toEqual(['db2', [heir.port]]);

    heir.proxy.crash();
    await expect.poll(roles).toBe('deposed unknown');
    const stranded = track(write(0));
    await sleep(500);
    expect(stranded.state).toBe('pending');
  });

  it('leaves a primary that was demoted and still answers', async () => {
    const { db, fleet, write, where, old, heir } = await pair(kind);
    const unwatched = clusterOf(kind, fleet.url(), { balancer: { checkInterval: '1h' } });
    await Promise.all([write(1), unwatched.write(2)]);
    await old.setReadOnly(true);
    await heir.promote();
    await expect.poll(() => where(db.writer)).toBe('db2');

    // With no check due, the read-only error is what prompts one.
    await expect(unwatched.write(3)).rejects.toMatchObject({ code: kind.codes.readOnly });
    expect(await unwatched.where(unwatched.db.writer)).toBe('db2');
  });

  it('drops its connections to a silent primary whose name has moved on', async () => {
    const fleet = await serversFor(kind, { replicas: 1 });
    const [old, heir] = fleet.servers;
    const { db, where } = clusterOf(kind, fleet.url([old]), { balancer: { fall: 50 } });
    const client = await kind.connect(db.writer);
    const primary = once(db, 'primary');
    await heir.promote();
    old.proxy.freeze();
    old.proxy.target = heir.realPort;
    await old.proxy.restore();
    await primary;
    await old.proxy.restore({ thaw: true });
    await expect(where(client)).rejects.toThrow();
    expect(await where(db.writer)).toBe('db2');
  });

  it('sees the promotion of a replica that has no room for the watch', async () => {
    const { db, value, where, old, heir } = await pair(kind);
    await old.admin(kind.limitConnections(3));
    await sleep(300);
    const [watch] = await heir.admin(kind.sessions);
    await Promise.all(times(4, () => value(db.reader, kind.sleep(0.2))));
    await old.admin(kind.limitConnections(2));
    await sleep(300);
    await heir.admin(kind.kill(watch.id));
    old.proxy.crash();
    await sleep(300);
    await heir.promote();
    await expect.poll(() => db.status()[1].role).toBe('primary');
    expect(await where(db.reader)).toBe('db2');
  });

  it('follows one name to a new primary, while it still leads to the old for a time', async () => {
    const fleet = await serversFor(kind, { replicas: 1 });
    const [old, heir] = fleet.servers;
    const name = await new Proxy(old.realPort).restore();
    onTestFinished(() => name.crash());
    const { db, write, where } = clusterOf(kind, fleet.url([name]));
    await write(1);
    await old.setReadOnly(true);
    await heir.promote();
    await expect.poll(() => db.status()[0].role).toBe('replica');
    const waiting = track(write(2));
    await sleep(500);
    expect(waiting.state).toBe('pending');
    name.target = heir.realPort;
    await expect.poll(() => waiting.state).toBe('resolved');

    // The watch is on the new primary now, and the name leads to the old one again.
    const held = await kind.connect(db.writer);
    name.target = old.realPort;
    const second = track(where(db.writer));
    await sleep(500);
    expect(second.state).toBe('pending');
    name.target = heir.realPort;
    await expect.poll(() => second.value).toBe('db2');
    held.release();
  });
});

describe('PostgreSQL timelines', () => {
  it('depose a primary that is alive and well, for this client and a new one', async () => {
    const { db, fleet, write, where, roles, old, heir } = await pair(postgres);
    const client = await db.writer.connect();
    await client.query('begin');
    await write(1, client);
    await heir.promote();
    await expect.poll(roles).toBe('deposed primary');
    await expect(client.query('commit')).rejects.toThrow();
    client.release();
    expect([await where(db.writer), await idsOn(old)]).toEqual(['db2', []]);

    heir.proxy.freeze();
    const fresh = clusterOf(postgres, fleet.url(), { balancer: { checkTimeout: 5000 } });
    const first = fresh.where(fresh.db.writer);
    await sleep(800);
    await heir.proxy.restore({ thaw: true });
    expect(await first).toBe('db2');
  });

  it('are not compared between unrelated databases', async () => {
    const { db, where, heir, old } = await pair(postgres);
    const restored = await serversFor(postgres, { replicas: 0 });
    await heir.promote();
    await expect.poll(() => db.status()[1].role).toBe('primary');
    for (const { proxy } of [old, heir]) proxy.crash();
    heir.proxy.target = restored.servers[0].realPort;
    await Promise.all([once(db, 'primary'), heir.proxy.restore()]);
    expect(await where(db.writer)).toBe('db1');
  });

  it('are done without where the WAL functions are withheld', async () => {
    const fleet = await serversFor(postgres, { replicas: 1 });
    await fleet.servers[0].admin('revoke execute on function pg_walfile_name from public');
    const { db, where, roles } = clusterOf(postgres, fleet.url());
    expect([await where(db.writer), roles()]).toEqual(['db1', 'primary replica']);
  });
});

describe.skipIf(!mariadb.present)('two writable MariaDB hosts', () => {
  it('let a primary back in when a host that took over by mistake is made read-only', async () => {
    const { roles, old, heir } = await pair(mariadb);
    await heir.promote();
    await expect.poll(roles).toBe('primary contested');
    await sleep(300);
    old.proxy.crash();
    await expect.poll(roles).toBe('unknown primary');
    await old.proxy.restore();
    await heir.setReadOnly(true);
    await expect.poll(roles).toBe('primary replica');
  });

  it('leave a client on its primary, and make a new client refuse writes until one is read-only', async () => {
    const { db, fleet, where, roles, old, heir } = await pair(mariadb);
    await heir.promote();
    await expect.poll(roles).toBe('primary contested');
    const fresh = clusterOf(mariadb, fleet.url());
    expect(await where(db.writer)).toBe('db1');
    await expect(fresh.write(1)).rejects.toThrow('More than one host accepts writes');
    await old.setReadOnly(true);
    for (const each of [roles, fresh.roles]) await expect.poll(each).toBe('replica primary');
    expect(await fresh.where(fresh.db.writer)).toBe('db2');
  });
});

it('starts writing without a host that never accepts the socket', async () => {
  const fleet = await serversFor(postgres, { replicas: 0 });
  // A listener that is never run and whose backlog is full drops new connections, as a host that is off does.
  const source = `const server = net.createServer().listen({ host: '${LOOPBACK}', port: 0, backlog: 1 }, () => {
    fs.writeSync(1, String(server.address().port));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30_000);
  })`;
  const child = spawn(process.execPath, ['-e', source]);
  const port = Number(await once(child.stdout, 'data'));
  const fillers = times(4, () => connect(port, LOOPBACK).on('error', () => {}));
  onTestFinished(() => [child.kill(), ...fillers.map((socket) => socket.destroy())]);
  const patient = { balancer: { checkTimeout: '1h' } };
  const { db, where, roles } = clusterOf(postgres, fleet.url([{ port }, fleet.servers[0]]), patient);
  expect([await where(db.writer), roles()]).toEqual(['db1', 'unknown primary']);
});
