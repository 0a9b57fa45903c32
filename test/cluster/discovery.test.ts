import { it } from 'vitest';
import { fail, never, sleep, times, track } from '../support/core';
import { addressOf, clusterOn, during, eachDatabase, errorOf, proxiesTo, slowQuery } from '../support/faults';

eachDatabase(
  {},
  (kind, servers) => {
    /** A cluster whose `hosts` function gives what `source.answer` does. */
    const discovering = async (t, listed, options = { discoveryInterval: 200 }) => {
      const proxies = await proxiesTo(t, servers);
      const list = (...indexes) => (source.answer = async () => indexes.map((index) => addressOf(proxies[index])));
      const source = { calls: 0, answer: undefined };
      if (Array.isArray(listed)) list(...listed);
      else source.answer = listed;
      const hosts = () => (source.calls++, source.answer());
      return { ...clusterOn(t, kind, undefined, { hosts, ...options }), proxies, source, list };
    };

    const badAnswers = [
      ['throws', fail('no registry'), /no registry/],
      ['rejects', () => Promise.reject('no registry'), /no registry/],
      ['hangs', never, /hosts function.*timed out/],
      ['gives nothing', () => undefined, /hosts.*function.*list/],
      ['gives a string', () => 'db1,db2', /hosts.*function.*list/],
      ['gives a bad port', () => [{ host: '127.0.0.1', port: 'x' }], /port/],
      ['gives a hole', () => [null], /hosts\[0\]/],
      ['gives an empty list', () => [], /empty/],
      ['gives 1,001 hosts', () => times(1001, () => ({ host: '127.0.0.1', port: 0 })), /1,000/],
    ];

    it.for(badAnswers)('keeps the last list, and warns once, when the function %s', async ([, answer], t) => {
      const { db, source, where, warnings, roles, list } = await discovering(t, [0, 1]);
      await t.expect.poll(roles).toBe('primary replica');
      source.answer = answer;
      await t.expect.poll(warnings, { timeout: 20_000 }).toEqual(['SPILLWAY_DISCOVERY']);
      await sleep(600);
      t.expect([await where(db.writer), roles(), warnings().length]).toEqual(['db1', 'primary replica', 1]);
      list(0);
      await t.expect.poll(roles, { timeout: 20_000 }).toBe('primary');
    });

    it.for(badAnswers)(
      'gives callers the cause when the function %s from the start',
      async ([, answer, message], t) => {
        const { db, where, list } = await discovering(t, answer, {});
        for (const error of await Promise.all([where(db.writer), where(db.reader), db.ready()].map(errorOf)))
          t.expect(error?.message).toMatch(message);
        list(0);
        await t.expect.poll(() => where(db.writer), { timeout: 20_000 }).toBe('db1');
      },
    );

    it('serves the first caller when the function takes 6 s', async (t) => {
      const [proxy] = await proxiesTo(t, servers.slice(0, 1));
      const { db, where } = clusterOn(t, kind, undefined, { hosts: () => sleep(6000, [addressOf(proxy)]) });
      t.expect(await where(db.writer)).toBe('db1');
    });

    it('takes in a host that is added, and drains one that is removed', async (t) => {
      const { db, proxies, list, readers, where } = await discovering(t, [0, 1]);
      await t.expect.poll(readers).toBe('db2');
      const client = await kind.connect(db.reader);
      await kind.query(client, 'begin');
      const host = await where(client);
      const running = kind.query(db.reader, slowQuery(kind, 2).sql);
      list(0, 2);
      await t.expect.poll(readers).toBe('db3');
      t.expect([await running, await where(client)]).toMatchObject([[{}], host]);
      client.release();
      await t.expect.poll(() => proxies[1].open).toBe(0);
      const { accepted } = proxies[1];
      await sleep(1200);
      t.expect([proxies[1].accepted, db.status().length]).toEqual([accepted, 2]);
      list(0, 1);
      await t.expect.poll(readers).toBe('db2');
    });

    it('lets a transaction finish on a primary that is removed, and has writes wait until it is listed again', async (t) => {
      const { db, list, write, roles } = await discovering(t, [0, 1]);
      const client = await kind.connect(db.writer);
      await kind.query(client, 'begin');
      list(1);
      await t.expect.poll(roles).toBe('replica');
      const waiting = track(write());
      await write(undefined, client);
      await kind.query(client, 'commit');
      client.release();
      await sleep(500);
      t.expect(waiting.state).toBe('pending');
      list(0, 1);
      await t.expect.poll(() => waiting.state).toBe('resolved');
    });

    it('fails no query, and cuts no transaction, when the primary is listed under a new address', async (t) => {
      const proxies = await proxiesTo(t, [servers[0], servers[0]]);
      let [listed] = proxies;
      const hosts = () => [addressOf(listed)];
      const { db, write } = clusterOn(t, kind, undefined, { hosts, discoveryInterval: 200 });
      const client = await kind.connect(db.writer);
      await kind.query(client, 'begin');
      const load = during(2000, () => write(), 10);
      listed = proxies[1];
      await t.expect.poll(() => db.status()).toMatchObject([{ port: listed.port, role: 'primary' }]);
      await kind.query(client, 'commit');
      client.release();
      await load;
      await t.expect.poll(() => proxies[0].open).toBe(0);
    });

    it('ends a query on a removed host that goes silent', async (t) => {
      const { db, proxies, list, roles, where } = await discovering(t, [0, 1]);
      const client = await kind.connect(db.writer);
      list(1);
      await t.expect.poll(roles).toBe('replica');
      proxies[0].freeze();
      t.expect(await errorOf(where(client))).toMatchObject({ code: 'ERR_POOL_REVOKED' });
    });

    it('changes nothing when the list comes in another order, or with a host twice', async (t) => {
      const { db, list, roles, events, value } = await discovering(t, [0, 1, 2]);
      await t.expect.poll(roles).toBe('primary replica replica');
      const session = await value(db.writer, kind.session);
      list(2, 1, 0, 2);
      await t.expect.poll(roles).toBe('replica replica primary');
      t.expect([events.filter(([name]) => name === 'primary').length, await value(db.writer, kind.session)]).toEqual([
        1,
        session,
      ]);
    });

    it('asks early only while there is no primary, and not after the end', async (t) => {
      const { db, proxies, source, list, where } = await discovering(t, [0, 1], {});
      await where(db.writer);
      await sleep(1200);
      const settled = source.calls;
      await sleep(2500);
      t.expect(source.calls).toBe(settled);
      proxies[2].target = servers[0].realPort;
      list(1, 2);
      proxies[0].crash();
      await sleep(300);
      t.expect(await where(db.writer)).toBe('db1');
      await db.end();
      const { calls } = source;
      await sleep(1500);
      t.expect(source.calls).toBe(calls);
    });

    it('starts nothing when the function answers after the end', async (t) => {
      const proxies = await proxiesTo(t, servers);
      const { db } = clusterOn(t, kind, undefined, { hosts: () => sleep(500, proxies.map(addressOf)) });
      await sleep(100);
      const accepted = () => proxies.map((proxy) => proxy.accepted);
      await db.end();
      const before = accepted();
      await sleep(1200);
      t.expect(accepted()).toEqual(before);
    });
  },
  { atOnce: 30 },
);
