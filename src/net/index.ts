import { connect as connectPlain, isIP } from 'node:net';
import type { IpcNetConnectOpts, Socket, TcpNetConnectOpts } from 'node:net';
import { connect as connectTls, type ConnectionOptions } from 'node:tls';
import { PoolError } from '../base/errors.js';
import { callHook, isThenable, type Hook } from '../base/hooks.js';
import { flag, hostName, port, readOptions, text, without } from '../base/input.js';
import { closeSocket } from '../base/sockets.js';
import { backendOf, Pool, POOL_ALIASES, POOL_READERS, type PoolOptions } from '../pool/internal.js';
import { restoreFlow, saveState } from './socket-state.js';

/** The options of `net.connect`, and `tls`. Keep-alive is on by default, with probes after 10 s of silence. */
export type SocketOptions = (TcpNetConnectOpts | IpcNetConnectOpts) & {
  /** `true`, or options of `tls.connect`, for TLS. Default: `false`. */
  tls?: boolean | ConnectionOptions;
};

/** The options of a `Pool`, less the hooks that a socket pool supplies. */
export type SocketPoolOptions = Omit<PoolOptions<Socket>, 'create' | 'destroy'>;

const KEEP_ALIVE_DELAY = 10_000;
const asIs = (value: unknown): unknown => value;
const PASSED_ON = 'family hints lookup localAddress localPort timeout keepAlive keepAliveInitialDelay noDelay';
const PASSED_ON_TOO = 'allowHalfOpen autoSelectFamily autoSelectFamilyAttemptTimeout blockList highWaterMark';
const ADDRESS = {
  ...Object.fromEntries(`${PASSED_ON} ${PASSED_ON_TOO}`.split(' ').map((name) => [name, asIs])),
  host: hostName,
  port,
  path: text,
  tls: (value: unknown, name: string): unknown =>
    typeof value === 'object' && value !== null ? value : flag(value, name),
};
/** Ignored, any of the TLS options would leave the connection in the clear. */
const ADDRESS_ALIASES = {
  hostname: 'host',
  ...Object.fromEntries(
    'ca cert key pfx servername rejectUnauthorized secure ssl'.split(' ').map((name) => [name, 'tls']),
  ),
};

/** A pool of connected TCP, Unix or TLS sockets. `pool.opts.args[0]` is `connectOptions`. */
export function createSocketPool(
  connectOptions: SocketOptions,
  poolOptions?: SocketPoolOptions,
): Pool<Socket, [SocketOptions]> {
  const name = nameOf(connectOptions);
  const given = readOptions('Socket pool', poolOptions, without(POOL_READERS, 'create', 'destroy'), POOL_ALIASES);
  const pool: Pool<Socket, [SocketOptions]> = new Pool(
    {
      name,
      ...(given as SocketPoolOptions),
      check: thenAssertQuiet(poolOptions?.check),
      reset: thenAssertQuiet(poolOptions?.reset),
      create: (options, { signal }) => connect(options, signal),
      // Reading on lets the peer's goodbye arrive.
      destroy: (socket) => closeSocket(socket, pool.opts.destructionTimeout, () => socket.end().resume()),
    },
    connectOptions,
  );
  undoEachLoan(pool);
  dropOnStrayData(pool);
  return pool;
}

/** Checks the address, and names it. */
function nameOf(options: SocketOptions): string {
  const given = readOptions('Socket', options ?? null, ADDRESS, ADDRESS_ALIASES);
  return (
    (given.path as string | undefined) ?? `${given.host ?? 'localhost'}:${port(given.port, 'Socket option "port"')}`
  );
}

/** Makes a `check` or `reset` fail if it leaves data unread. One that answers at once still does. */
function thenAssertQuiet(hook: Hook<Socket> | undefined): Hook<Socket> | undefined {
  if (hook === undefined) return undefined;
  return (socket) => {
    const finish = (answer: unknown): unknown => {
      if (socket.readableLength > 0) throw strayData();
      restoreFlow(socket);
      return answer;
    };
    const answer = callHook(hook, [socket]);
    return isThenable(answer) ? Promise.resolve(answer).then(finish) : finish(answer);
  };
}

/** A socket holds the process only while it is lent, and keeps nothing of what a borrower did to it. */
function undoEachLoan(pool: Pool<Socket>): void {
  const restorers = new WeakMap<Socket, () => void>();
  pool.on('acquire', (socket) => restorers.set(socket.ref(), saveState(socket)));
  pool.on('release', (socket) => {
    if (socket.unref().writable) restorers.get(socket)?.();
    restorers.delete(socket);
  });
}

function strayData(): PoolError {
  return new PoolError('ERR_POOL_STRAY_DATA', 'A socket got data that no borrower read, so it was dropped');
}

function connect({ tls, ...address }: SocketOptions, signal: AbortSignal): Promise<Socket> {
  const { host, keepAlive = true, keepAliveInitialDelay = KEEP_ALIVE_DELAY, noDelay } = address as TcpNetConnectOpts;
  const servername = host === undefined || isIP(host) ? undefined : host;
  const socket = tls ? connectTls({ servername, ...address, ...(tls === true ? {} : tls) }) : connectPlain(address);
  return new Promise((resolve, reject) => {
    const abort = (): void => void socket.destroy(signal.reason);
    signal.addEventListener('abort', abort);
    // The listener stays, to cover the moment before the pool adds its own.
    socket.unref().on('error', reject);
    socket.once(tls ? 'secureConnect' : 'connect', () => {
      signal.removeEventListener('abort', abort);
      // `tls.connect` passes neither of these on.
      socket.setKeepAlive(keepAlive, keepAliveInitialDelay).setNoDelay(noDelay === true);
      resolve(socket);
    });
  });
}

/** Data that nobody asked for would be taken for the answer to the next borrower's request. */
function dropOnStrayData(pool: Pool<Socket>): void {
  const { inventory, destroyer } = backendOf<Socket>(pool)!;
  pool.on('create', (socket) => {
    // Every chunk enters the stream by `push`. A `data` listener would instead set the stream flowing, and so lose
    // what arrives before a borrower listens.
    const push = socket.push.bind(socket);
    socket.push = (chunk, encoding) => {
      const slot = inventory.slots.get(socket);
      // An end, too: a stream with unread data never emits `end`.
      if (slot?.state === 'idle') destroyer.died(slot, 'end', chunk === null ? undefined : strayData());
      else if (slot !== undefined && chunk === null) slot.retireReason ??= 'died';
      return push(chunk, encoding);
    };
  });
  pool.on('release', (socket) => {
    if (socket.destroyed || !socket.writable) void pool.destroy(socket);
    else if (socket.readableLength > 0 && pool.opts.reset === undefined) void pool.destroy(socket);
  });
}
