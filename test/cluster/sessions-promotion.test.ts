import { describe, expect, it, onTestFinished } from 'vitest';
import { sleep } from '../support/core';
import { clusterOf, databases, postgres } from '../support/databases';
import { failOver } from '../support/failover';
import { markOf, runPairs, startWithMarks, ways } from '../support/pairs';

describe.each(databases.filter(({ present }) => present))('sessions across a promotion on $name', (kind) => {
  async function start(options?) {
    const fleet = await startWithMarks(kind, options);
    onTestFinished(() => fleet.close());
    const { db, roles } = clusterOf(kind, fleet.url());
    await expect.poll(roles).toBe('primary replica replica');
    const write = (mark) => db.session((session) => kind.query(db.writer, mark.write).then(() => session.token()));
    const read = async (mark, after) => {
      const [{ n, server }] = await db.session(() => kind.query(db.reader, mark.read), { after });
      return `${Number(n) === mark.n ? 'fresh' : 'stale'} ${server}`;
    };
    return { ...fleet, db, roles, write, read };
  }

  it('misses no write, honours earlier tokens, and comes back to the replica', async () => {
    const { db, servers, write, read } = await start({ synchronous: true });
    const early = markOf(kind, 100);
    const token = await write(early);
    let over = false;
    const pairs = runPairs(kind, db, ways.directly, { count: 100, workers: 4, mayFail: true, until: () => over });
    await sleep(200);
    const successor = await failOver(kind, servers, servers[0]);
    over = true;
    expect((await pairs).stale).toBe(0);
    const replica = servers.slice(1).find((server) => server !== successor);
    await expect.poll(() => db.status()[successor.id - 1].role).toBe('primary');
    const pair = async (mark = markOf(kind)) => {
      const seen = await read(mark, await write(mark));
      return seen.startsWith('stale') ? stale.push(seen) : seen;
    };
    const stale = [];
    await expect.poll(() => pair(), { interval: 150, timeout: 30_000 }).toBe(`fresh ${replica.name}`);
    await expect.poll(() => read(early, token)).toBe(`fresh ${replica.name}`);
    expect(stale).toEqual([]);
  });

  it('goes on after a write was lost, and trusts no replica that is left on the old timeline', async () => {
    const { servers, roles, write, read } = await start();
    const [former, successor, left] = servers;
    const fill = (server, rows) => server.admin(`insert into items select 0 from ${kind.series(rows)}`);
    if (kind === postgres) {
      await successor.admin(`alter system set primary_conninfo = ''`, 'select pg_reload_conf()');
      await expect.poll(() => former.admin('select from pg_stat_replication')).toHaveLength(1);
    } else await successor.admin('stop replica');
    await left.pauseReplay();
    const lost = markOf(kind, 1);
    const token = await write(lost);
    former.proxy.crash();
    await successor.promote();
    await expect.poll(roles).toBe('unknown primary replica');

    const mark = markOf(kind);
    const after = await write(mark);
    await fill(successor, 5000);
    await sleep(300);
    await left.resumeReplay();
    // The former primary lives on, and its replica passes the place of the write with transactions of its own.
    for (let round = 0; round < 4; round++) {
      await sleep(150);
      for (let each = 0; each < 3; each++) await fill(former, 50);
      expect(await read(mark, after)).toBe('fresh db2');
    }
    expect(await read(lost, token)).toMatch(/^(fresh db3|stale db2)$/);
    await left.rebuild(successor);
    await expect.poll(() => read(lost, token), { timeout: 30_000 }).toBe('stale db3');
    await expect.poll(() => read(mark, after)).toBe('fresh db3');
  });
});
