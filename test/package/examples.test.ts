import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, chmodSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it, onTestFinished } from 'vitest';
import { openReads } from '../../examples/postgres-balancer';
import { startRedis } from '../../harness/daemons';
import { failures, startLoad } from '../../harness/load';
import { freePort, LOOPBACK } from '../../harness/proxy';
import { record, sleep } from '../support/core';
import { postgres, serversFor } from '../support/databases';
import { isInstalled } from '../support/servers';

const TSX = ['--import', 'tsx'];
const run = async (...args) =>
  (await promisify(execFile)(process.execPath, [...TSX, ...args], { timeout: 50_000 })).stdout;

function launch(script, env) {
  const child = spawn(process.execPath, [...TSX, script], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const launched = Object.assign(child, { output: '', ended: once(child, 'close') });
  child.stdout.on('data', (chunk) => (launched.output += chunk));
  onTestFinished(() => void child.kill());
  return launched;
}

it('has a test for every example', () => {
  const covered = readFileSync(import.meta.filename, 'utf8') + readFileSync('demo/scenario.ts', 'utf8');
  expect(readdirSync('examples').filter((file) => !covered.includes(`examples/${file.replace('.ts', '')}`))).toEqual(
    [],
  );
});

function launchDemo() {
  const folder = mkdtempSync(join(tmpdir(), 'spillway-demo-'));
  chmodSync(folder, 0o755);
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const demo = launch('demo/main.ts', { TMPDIR: folder, TSX_DISABLE_CACHE: '1' });
  const left = async () => {
    const processes = (await promisify(execFile)('ps', ['-A', '-ww', '-o', 'args'])).stdout.split('\n');
    return [
      ...readdirSync(folder).filter((name) => name.startsWith('spillway')),
      ...processes.filter((line) => line.includes(folder)),
    ];
  };
  return { demo, left };
}

it('runs the demo to its end with no failed query, and leaves nothing', async () => {
  const { demo, left } = launchDemo();
  const [code] = await demo.ended;
  expect(demo.output.match(/(?<=event: )\w+ \w+/g).join(', ')).toBe(
    'down db2, up db2, down db2, up db2, down db1, primary db2, up db1',
  );
  expect(demo.output).toMatch(/Failed reads: +0 of \d{3}/);
  expect(demo.output).toMatch(/Stale reads: +0 of \d{3}/);
  expect(demo.output).toMatch(/Failed transactions: +0 of \d{3}/);
  expect(demo.output).toMatch(/Doubled transactions: +0\nLost transactions: +0\n/);
  expect([code, await left()]).toEqual([0, []]);
});

it.each([/Starting/, /\d s/])('leaves nothing when the demo is interrupted after %s', async (line) => {
  const { demo, left } = launchDemo();
  await expect.poll(() => demo.output, { timeout: 30_000 }).toMatch(line);
  await sleep(600);
  expect(await left()).not.toEqual([]);
  demo.kill('SIGINT');
  expect([(await demo.ended)[0], await left()]).toEqual([130, []]);
});

it('reads through a crash and a freeze of the primary with a plain balancer', async () => {
  const { servers } = await serversFor(postgres, { replicas: 2 });
  const login = { user: 'app', password: 'secret', database: 'postgres' };
  const { balancer, query } = openReads(
    servers.map(({ name, host, port }, i) => ({ name, priority: i ? 2 : 1, config: { ...login, host, port } })),
  );
  const events = record(balancer, 'down', 'failover', 'up', 'failback');
  const load = startLoad(async () => (await query(`select ${postgres.serverName} as name`)).rows[0].name, {
    workers: 8,
    pause: 5,
  });
  const serving = () => [...new Set(load.results.slice(-20).map(({ server }) => server))].sort().join(' ');
  for (const step of ['restore', 'crash', 'restore', 'freeze', 'restore']) {
    await servers[0].proxy[step]();
    await expect.poll(serving).toBe(step === 'restore' ? 'db1' : 'db2 db3');
  }
  expect([await load.stop(), failures(load.results)]).toEqual([0, []]);
  expect(events.map(([name]) => name).join(' ')).toBe('down failover up failback down failover up failback');
  await balancer.shutdown();
});

it('serves HTTP, reports readiness, and stops on SIGTERM', async () => {
  const fleet = await serversFor(postgres, { replicas: 1 });
  const port = await freePort();
  const service = launch('examples/http-service.ts', { DATABASE_URL: fleet.url(), PORT: port });
  const status = async (path) => (await fetch(`http://${LOOPBACK}:${port}${path}`)).status;
  await expect.poll(() => status('/ready')).toBe(200);
  fleet.servers[0].proxy.crash();
  await expect.poll(() => status('/ready')).toBe(503);
  expect(await status('/items')).toBe(200);
  service.kill('SIGTERM');
  expect([(await service.ended)[0], service.output]).toEqual([0, 'listening\nstopped\n']);
});

it('shows a user their own write on another process, by a cookie', async () => {
  const fleet = await serversFor(postgres, { replicas: 1 });
  const [first, second] = [await freePort(), await freePort()];
  for (const port of [first, second]) launch('examples/http-service.ts', { DATABASE_URL: fleet.url(), PORT: port });
  const request = (port, path, options?) => fetch(`http://${LOOPBACK}:${port}${path}`, options);
  const roles = async (port) => (await (await request(port, '/ready')).json()).map(({ role }) => role);
  for (const port of [first, second])
    await expect.poll(() => roles(port), { timeout: 40_000 }).toEqual(['primary', 'replica']);
  await fleet.servers[1].pauseReplay();
  const created = await request(first, '/items', { method: 'POST' });
  const itemsWith = async (cookie) => (await request(second, '/items', { headers: { cookie } })).json();
  const item = await created.json();
  expect(await itemsWith(`theme=dark; ${created.headers.get('set-cookie').split(';')[0]}`)).toEqual([item]);
  expect([await itemsWith('theme=dark'), await itemsWith('db=%%%')]).toEqual([[], [item]]);
});

it.skipIf(!isInstalled('redis-server', 'redis-server'))('goes past a Redis that is down', async () => {
  const [dead, live] = [await startRedis(), await startRedis()];
  onTestFinished(live.close);
  await dead.close();
  const output = await run(
    'examples/redis-balancer.ts',
    ...[dead, live].map(({ host, port }) => `redis://${host}:${port}`),
  );
  expect(output).toMatch(new RegExp(`${dead.port} is down.*PONG from ${LOOPBACK}:${live.port}`, 's'));
});

it('computes on worker threads, one of which crashes', async () => {
  expect(await run('examples/worker-threads.ts')).toBe('6765 crashed 75025 832040\n');
});
