import { AsyncLocalStorage } from 'node:async_hooks';
import { connect, Socket } from 'node:net';
import { it } from 'vitest';
import { runScript, sleep } from '../support/core';
import { postgres } from '../support/databases';
import {
  ALONE,
  addressOf,
  clusterOn,
  during,
  eachDatabase,
  loginTo,
  proxiesTo,
  replicated,
  slowQuery,
} from '../support/faults';

eachDatabase({ replicas: 1 }, (kind, servers) => {
  const sum = (proxies, key) => proxies.reduce((total, proxy) => total + proxy[key], 0);
  const fallsAsleep = (t, proxies) => t.expect.poll(() => sum(proxies, 'open')).toBe(0);

  it.for(['a list', 'a function'])(
    'sleeps with no connection and no check, and wakes (hosts is %s)',
    async (form, t) => {
      const proxies = await proxiesTo(t, servers);
      let asked = 0;
      const list = proxies.map(addressOf);
      const hosts = form === 'a list' ? list : () => (asked++, list);
      const options = { hosts, sleepAfter: 1000, discoveryInterval: 200, pool: { min: 2 } };
      const { db, where, events } = clusterOn(t, kind, undefined, options);
      for (const wake of [
        () => where(db.writer),
        () => where(db.reader),
        () => db.ready(),
        () => db.transaction(() => 1),
      ]) {
        await wake();
        await fallsAsleep(t, proxies);
        const before = [sum(proxies, 'accepted'), asked];
        await during(1200, () => db.status());
        t.expect([sum(proxies, 'accepted'), asked]).toEqual(before);
      }
      t.expect(events.map(([name]) => name)).toEqual(['primary']);
    },
  );

  it('stays awake for a loan, a long query and steady use', async (t) => {
    const proxies = await proxiesTo(t, servers.slice(0, 1));
    const { db, value } = clusterOn(t, kind, proxies, { sleepAfter: 1500 });
    const client = await kind.connect(db.writer);
    const session = await value(client, kind.session);
    await sleep(2000);
    client.release();
    await kind.query(db.writer, slowQuery(kind, 2).sql);
    t.expect(new Set(await during(2000, () => value(db.writer, kind.session)))).toEqual(new Set([session]));
    await fallsAsleep(t, proxies);
  });

  it.for(['is slow to log in', 'refuses at first'])('wakes a database that %s', async (way, t) => {
    const proxies = await proxiesTo(t, servers.slice(0, 1));
    const { db, where } = clusterOn(t, kind, proxies, { sleepAfter: 500 });
    await where(db.writer);
    await fallsAsleep(t, proxies);
    if (way === 'refuses at first') proxies[0].refuse();
    else proxies[0].loginDelay = 3000;
    const call = where(db.writer);
    await sleep(2500);
    await proxies[0].restore();
    t.expect(await call).toBe('db1');
  });

  it('fails no caller who comes just as it falls asleep', async (t) => {
    const { db, where } = clusterOn(t, kind, await proxiesTo(t, servers), { sleepAfter: 50 });
    for (let pause = 40; pause < 70; pause++) {
      t.expect(await where(pause % 2 ? db.writer : db.reader)).toMatch(/^db/);
      await sleep(pause);
    }
  });

  it('goes to sleep though no host has ever answered', async (t) => {
    const proxies = await proxiesTo(t, servers);
    for (const proxy of proxies) proxy.freeze();
    const { db, where } = clusterOn(t, kind, proxies, { sleepAfter: 500 });
    await sleep(2500);
    const accepted = sum(proxies, 'accepted');
    await sleep(2500);
    t.expect(sum(proxies, 'accepted')).toBe(accepted);
    for (const proxy of proxies) await proxy.restore();
    t.expect(await where(db.writer)).toBe('db1');
  });

  it('runs nothing of its own in a caller’s async context', async (t) => {
    const storage = new AsyncLocalStorage();
    const proxies = await proxiesTo(t, servers);
    const seen = new Set();
    const note = (what, result?) => () => (seen.add(`${what}: ${storage.getStore()}`), result);
    // A stream's events show the context in which its connection was made, and `write` that of each question.
    const stream = ({ config } = {}) => {
      const socket = kind === postgres ? new Socket() : connect(config.port, config.host);
      const write = (chunk, ...rest) => {
        if (/pg_is_in_recovery|innodb_read_only/.test(chunk)) note('question')();
        return Socket.prototype.write.call(socket, chunk, ...rest);
      };
      return socket.on('connect', note('socket')).on('connect', () => (socket.write = write));
    };
    const hosts = note('hosts', proxies.map(addressOf));
    const options = { hosts, password: note('password', 'secret'), stream, sleepAfter: 1500 };
    const { db, where, roles } = storage.run('creator', () => clusterOn(t, kind, undefined, options));
    for (const event of ['primary', 'up', 'down']) db.on(event, note(event));
    const request = () => storage.run('caller', () => Promise.allSettled([where(db.writer), where(db.reader)]));
    await request();
    await fallsAsleep(t, proxies);
    await request();
    for (const proxy of proxies) proxy.crash();
    const waiting = [request(), request()];
    await t.expect.poll(roles).toBe('unknown unknown');
    for (const proxy of proxies) await proxy.restore();
    await Promise.all(waiting);
    const all = ['down', 'hosts', 'password', 'primary', 'question', 'socket', 'up'];
    t.expect([...seen].sort()).toEqual(all.map((what) => `${what}: undefined`));
  });

  /** Runs `body` in a process that must exit by itself. `left()` there lists the open sockets and timers. */
  const script = async (proxies, options, body) => {
    const source = `
      import { createHook } from 'node:async_hooks';
      import { Socket } from 'node:net';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { createCluster } from '${kind.entry}';
      const [timers, sockets] = [new Map(), new Set()];
      createHook({ init: (id, type, by, timer) => type === 'Timeout' && timers.set(timer, new Error().stack) }).enable();
      const { connect } = Socket.prototype;
      Socket.prototype.connect = function (...args) { sockets.add(this); return connect.apply(this, args); };
      Error.stackTraceLimit = 20;
      const left = () => [
        ...[...timers].filter(([timer]) => !timer._destroyed).map(([, stack]) => stack),
        ...[...sockets].filter((socket) => !socket.destroyed).map(() => 'a socket'),
      ];
      const hosts = ${JSON.stringify(proxies.map(addressOf))};
      const db = createCluster({ ...${JSON.stringify(loginTo(kind))}, hosts, ${options} });
      const run = (pool, sql = 'select 1') => (pool.promise?.() ?? pool).query(sql).then(() => 'ok', () => 'failed');
      ${body}`;
    const { stdout } = await runScript(source).catch(({ code, signal, stderr }) => {
      throw new Error(`The script ended with ${code ?? signal}: ${stderr}`);
    });
    return JSON.parse(stdout);
  };
  const conditions = {
    'all is well': [() => {}, ''],
    'a host is silent': [([, replica]) => replica.freeze(), ''],
    'a host refuses': [([, replica]) => replica.crash(), ''],
    'a host is slow to log in': [([, replica]) => (replica.loginDelay = 60_000), ''],
    'the hosts function hangs': [
      () => {},
      `discoveryInterval: 50, sleepAfter: '1h', hosts: () => hosts.length ? hosts.splice(0) : new Promise(() => {})`,
    ],
    'a password function hangs': [
      () => {},
      `password: ({ port }) => port === hosts[0].port ? 'secret' : new Promise(() => {})`,
    ],
  };

  it.for(Object.keys(conditions))('leaves no socket or timer after end, when %s', async (condition, t) => {
    const proxies = await proxiesTo(t, servers);
    const [arrange, options] = conditions[condition];
    arrange(proxies);
    const body = `const answers = await Promise.all([run(db.writer), run(db.reader)]);
      await sleep(300);
      await db.end();
      await new Promise(setImmediate);
      console.log(JSON.stringify([answers, left()]));`;
    t.expect(await script(proxies, options, body)).toEqual([['ok', 'ok'], []]);
  });

  it('lets a process exit without end, and not before its queries are answered', async (t) => {
    const proxies = await proxiesTo(t, servers);
    const { sql, tag } = slowQuery(kind, 0.2);
    proxies[0].loginDelay = 1500;
    void proxies[1].cutAt(tag, 'after', { silent: true });
    void proxies[1].cutAt('4242', 'before').then(() => proxies[1].freeze());
    const body = `const answers = [await run(db.writer)];
      answers.push(await run(db.reader, 'select 4242'), await run(db.writer, ${JSON.stringify(sql)}));
      console.log(JSON.stringify(answers));`;
    t.expect(await script(proxies, `hosts: async () => hosts, sleepAfter: '1h'`, body)).toEqual(['ok', 'ok', 'ok']);
  });

  it('tries idle connections after the process has been suspended, when no timer has run', async (t) => {
    const proxies = await proxiesTo(t, servers);
    const body = `await Promise.all([1, 2, 3].flatMap(() => [run(db.writer), run(db.reader)]));
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 6000);
      console.log(JSON.stringify(await Promise.all([run(db.writer), run(db.reader)])));`;
    for (const proxy of proxies) proxy.dropIdleAfter = 5000;
    t.expect(await script(proxies, '', body)).toEqual(['ok', 'ok']);
  });

  it('finds the replica that was promoted while it slept', ALONE, async (t) => {
    const proxies = await proxiesTo(t, servers);
    const { db, where, write } = clusterOn(t, kind, proxies, { sleepAfter: 500 });
    await write();
    await replicated(servers);
    await fallsAsleep(t, proxies);
    // With timelines, the old primary need not even have stepped down.
    if (kind !== postgres) await servers[0].setReadOnly(true);
    await servers[1].promote();
    proxies[1].loginDelay = 600;
    t.expect(await where(db.writer)).toBe('db2');
  });
});
