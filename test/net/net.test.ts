import { once } from 'node:events';
import { createServer, Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { createServer as createTlsServer } from 'node:tls';
import { Balancer } from 'spillway';
import { createSocketPool } from 'spillway/net';
import { expect, it, onTestFinished, vi } from 'vitest';
import { LOOPBACK as host, Proxy } from '../../harness/proxy';
import { Sandbox } from '../../harness/sandbox';
import { runScript, sleep } from '../support/core';
import { certificate } from '../support/servers';

/** A server that answers every chunk with its name. */
async function listen(name, { create = createServer, options = {}, address = { host, port: 0 } } = {}) {
  const sockets = [];
  const server = create(options, (socket) =>
    sockets.push(socket.on('error', () => {}).on('data', () => socket.write(name))),
  );
  await once(server.listen(address), 'listening');
  onTestFinished(() => [server.close(), ...sockets.map((socket) => socket.destroy())]);
  return { sockets, port: server.address().port };
}

function poolOf(address, options?) {
  const pool = createSocketPool(address, { min: 0, ...options });
  onTestFinished(() => pool.drain({ force: true }));
  return pool;
}

async function proxyTo(port) {
  const proxy = await new Proxy(port).restore();
  onTestFinished(() => proxy.crash());
  return proxy;
}

const ask = (socket, lease) => once((socket.write('?'), socket), 'data', { signal: lease.signal }).then(String);

it('reuses a TCP socket, with keep-alive', async () => {
  const keepAlive = vi.spyOn(Socket.prototype, 'setKeepAlive');
  const { port, sockets } = await listen('tcp');
  const pool = poolOf({ host, port: String(port) });
  expect([await pool.use(ask), await pool.use(ask), sockets.length]).toEqual(['tcp', 'tcp', 1]);
  expect([pool.name, keepAlive.mock.calls]).toEqual([`${host}:${port}`, [[true, 10_000]]]);
  keepAlive.mockRestore();
});

it('connects to a Unix socket', async () => {
  const sandbox = new Sandbox();
  onTestFinished(() => sandbox.close());
  const address = { path: sandbox.path('socket') };
  await listen('unix', { address });
  expect(await poolOf(address).use(ask)).toBe('unix');
});

it('connects over TLS, and refuses a certificate that it does not trust', async () => {
  const options = certificate(`IP:${host}`);
  const { port } = await listen('tls', { create: createTlsServer, options });
  expect(await poolOf({ host, port, tls: { ca: options.cert } }).use(ask)).toBe('tls');
  await expect(poolOf({ host, port, tls: true }, { faultTolerance: false }).acquire()).rejects.toThrow(/self.signed/);
});

it('aborts a connect that times out', async () => {
  const mute = (_, onSocket) => createServer((socket) => onSocket(Object.assign(socket, { write() {} })));
  const { port, sockets } = await listen('', { create: mute });
  const pool = poolOf({ host, port, tls: true }, { creationTimeout: 100, faultTolerance: false });
  await expect(pool.acquire()).rejects.toMatchObject({ phase: 'create' });
  await expect.poll(() => sockets[0]?.destroyed).toBe(true);
});

it('ends gracefully, and by force when the peer does not', async () => {
  const { port, sockets } = await listen('', { options: { allowHalfOpen: true } });
  const pool = poolOf({ host, port }, { destructionTimeout: 200 });
  const socket = await pool.acquire();
  await pool.destroy(socket);
  expect(socket.destroyed).toBe(true);
  await expect.poll(() => sockets[0]?.readableEnded).toBe(true);
});

it.each(['end', 'destroy', 'write'])('drops an idle socket when the peer calls %s', async (method) => {
  const { port, sockets } = await listen('x');
  const pool = poolOf({ host, port });
  await pool.use(ask);
  sockets[0][method](...(method === 'write' ? ['stray'] : []));
  await expect.poll(() => pool.size).toBe(0);
  expect(await pool.use(ask)).toBe('x');
});

it.each([{}, { reset() {} }])('keeps data for a late listener, and passes none on, with %o', async (options) => {
  const { port } = await listen('x');
  const pool = poolOf({ host, port }, { ...options, max: 1 });
  const send = async (socket) => socket.write('?') && expect.poll(() => socket.readableLength).toBe(1);
  expect(await pool.use(async (socket) => String(await send(socket).then(() => socket.read())))).toBe('x');
  expect(pool.size).toBe(1);
  await pool.use(send);
  await expect.poll(() => pool.size).toBe(0);
});

const stateOf = (socket) => ({
  listeners: Object.fromEntries(socket.eventNames().map((event) => [event, socket.listenerCount(event)])),
  stream: [socket.readableFlowing, socket.isPaused(), socket.readableEncoding, socket.writableCorked],
  timeout: socket.timeout ?? 0,
});

async function readLine(socket) {
  const lines = createInterface({ input: socket });
  socket.write('?');
  await once(lines, 'line');
  lines.close();
}

it.each([
  ['read it with readline', readLine],
  ['paused it', (socket) => void socket.pause()],
  ['set it flowing', (socket) => void socket.resume()],
  ['left a listener for data', (socket) => void socket.on('data', () => {})],
  ['paused it and left a listener for readable', (socket) => void socket.pause().on('readable', () => {})],
  ['removed every listener', (socket) => void socket.removeAllListeners()],
  ['piped it', (socket) => void socket.pipe(new PassThrough())],
  ['set an encoding and a timeout', (socket) => void socket.setEncoding('hex').setTimeout(60_000)],
  ['corked it', (socket) => socket.cork()],
])('lends a socket as new after a borrower %s', async (_, task) => {
  const { port, sockets } = await listen('x\n');
  const pool = poolOf({ host, port }, { max: 1 });
  const fresh = await pool.use(stateOf);
  await pool.use(task);
  const next = async (socket) => {
    const state = stateOf(socket);
    socket.write('?');
    await expect.poll(() => socket.readableLength).toBe(2);
    return [state, await once(socket, 'data')];
  };
  expect([await pool.use(next), sockets.length]).toEqual([[fresh, [Buffer.from('x\n')]], 1]);
});

it.each(['check', 'reset'])('lends a socket that can be read after a %s used readline', async (hook) => {
  const { port, sockets } = await listen('x\n');
  const pool = poolOf({ host, port }, { max: 1, checkTimeout: 0, [hook]: readLine });
  expect([await pool.use(ask), await pool.use(ask), sockets.length]).toEqual(['x\n', 'x\n', 1]);
});

it('keeps the listeners and the encoding that were set when the socket was created', async () => {
  const pool = poolOf({ host, port: (await listen('x')).port }, { max: 1 });
  pool.on('create', (socket) => socket.setEncoding('hex').on('custom', () => {}));
  await pool.use((socket) => void socket.setEncoding('utf8'));
  expect(await pool.use((socket) => [socket.readableEncoding, socket.listenerCount('custom')])).toEqual(['hex', 1]);
});

it('gives an idle socket to tryAcquire when its check and reset are synchronous', async () => {
  const pool = poolOf({ host, port: (await listen('x')).port }, { check: () => true, reset() {} });
  const socket = await pool.acquire();
  pool.release(socket);
  expect(pool.tryAcquire()).toBe(socket);
});

it('refuses bad input', () => {
  expect(() => createSocketPool({ host })).toThrow('"port" must be a port');
  expect(() => createSocketPool({ port: 1, ca: '' })).toThrow('Did you mean "tls"?');
  expect(() => createSocketPool({ port: 1, hostname: host })).toThrow('Did you mean "host"?');
  expect(() => createSocketPool({ port: 1, tls: 'false' })).toThrow('must be true or false');
  expect(() => createSocketPool({ port: 1, host: `redis://u:secret@${host}` })).toThrow(/looks like a URL$/);
  expect(() => createSocketPool({ port: 1 }, { create() {} })).toThrow('no option "create"');
});

it('lets the process end with idle sockets open', async () => {
  const { port } = await listen('x');
  const { stdout } = await runScript(`
    import { once } from 'node:events';
    import { createSocketPool } from 'spillway/net';
    const pool = createSocketPool({ host: '${host}', port: ${port} });
    console.log(String(await pool.use((socket) => once((socket.write('?'), socket), 'data'))));`);
  expect(stdout).toBe('x\n');
});

it('fails no request while a server crashes, returns, goes silent and returns', async () => {
  const first = await proxyTo((await listen('A')).port);
  const second = await listen('B');
  const check = async ({ opts }) => {
    const socket = new Socket({ signal: AbortSignal.timeout(300) }).on('error', () => {}).connect(opts.args[0]);
    socket.write('?');
    await once(socket, 'data').finally(() => socket.destroy());
  };
  // On a busy machine the sound server may miss its checks too.
  const balancer = new Balancer({ check, checkInterval: 100, checkTimeout: 300, whenDown: 'wait' });
  balancer.add(poolOf({ host, port: first.port }), 1).add(poolOf({ host, port: second.port }), 2);
  let last;
  let running = true;
  const load = Promise.all(
    [1, 2, 3, 4].map(async () => {
      for (let i = 0; running && i < 10_000; i++) await sleep(5, (last = await balancer.use(ask, { retry: 10 })));
    }),
  );
  for (const [step, server] of [
    ['restore', 'A'],
    ['crash', 'B'],
    ['restore', 'A'],
    ['freeze', 'B'],
    ['restore', 'A'],
  ]) {
    await first[step]();
    await expect.poll(() => last).toBe(server);
  }
  running = false;
  await load;
  await balancer.shutdown();
});
