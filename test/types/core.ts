// Compiled against the build by test/package/types.test.ts, and never run.
import { connect, Socket } from 'node:net';
import { Balancer, Pool, type CreateCallback, type HookCallback, type Lease } from 'spillway';
import { expectTypeOf } from 'vitest';

const dial = async (port: number) => connect(port);
const resourceOf = <T>(pool: Pool<T>) => pool.acquire();

const promised = new Pool('a', { create: (port) => dial(port), destroy: (socket) => socket.end() }, 5432);
expectTypeOf(resourceOf(promised)).resolves.toEqualTypeOf<Socket>();
expectTypeOf(promised.opts.args[0]).toExtend<number>();

const pools = [
  new Pool({ create: () => new Socket(), check: (socket, done) => done(null, socket.writable) }),
  new Pool({ create: dial }, 5432),
  new Pool({ create: async ({ signal }) => new Socket({ signal }), reset: (socket) => socket.read() }),
  new Pool({ create: async (port, { signal }) => connect({ port, signal }) }, 5432),
  new Pool({ create: (done: CreateCallback<Socket>) => done(new Socket()) }),
  new Pool({ create: (port: number, done: HookCallback<Socket>) => done(null, connect(port)) }, 5432),
  new Pool({ create: (done: (error: Error | null, socket: Socket) => void) => done(null, new Socket()) }),
  new Pool<Socket>({ create: (done) => done(null, new Socket()) }),
  new Pool<Socket>('b', { create: dial }, 5432),
] as const;
expectTypeOf<Awaited<ReturnType<(typeof pools)[number]['acquire']>>>().toEqualTypeOf<Socket>();

// @ts-expect-error The argument does not fit `create`.
new Pool({ create: dial }, 'five');
// @ts-expect-error There is no such option.
new Pool({ create: () => 1, validate: () => true });
// @ts-expect-error It is not a resource of this pool.
promised.release('socket');

promised.on('destroy', (socket, reason) =>
  expectTypeOf([socket, reason] as const).toExtend<readonly [Socket, string]>(),
);
promised.acquire((_error, socket) => expectTypeOf(socket).toEqualTypeOf<Socket>());
expectTypeOf(promised.use(async (socket) => socket.bytesRead)).resolves.toEqualTypeOf<number>();
expectTypeOf(promised.use(() => {})).resolves.toBeVoid();

const balancer = new Balancer<Socket, [number]>({ check: (pool) => dial(pool.opts.args[0]) }).add(promised, 1);
expectTypeOf(balancer.lease()).resolves.toEqualTypeOf<Lease<Socket>>();
expectTypeOf(balancer.use((socket) => socket.destroyed, { retry: 1 })).resolves.toEqualTypeOf<boolean>();
new Balancer<Socket>().add(promised).add(pools[0]);
new Balancer().add(promised);
// @ts-expect-error It is a pool of something else.
new Balancer<string>().add(promised);
