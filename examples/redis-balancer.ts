// Redis clients under a Balancer: reads go to the first server that is up.
// Usage: npx tsx examples/redis-balancer.ts redis://cache1:6379 redis://cache2:6379
import { Redis } from 'ioredis';
import { Balancer, Pool } from 'spillway';

async function connect(url: string, signal: AbortSignal): Promise<Redis> {
  // The pool does the reconnecting, so the client must not.
  const client = new Redis(url, { lazyConnect: true, retryStrategy: () => null }).on('error', () => {});
  signal.addEventListener('abort', () => client.disconnect());
  await client.connect();
  return client;
}

const balancer = new Balancer<Redis, [string]>({
  // On a connection of its own, so that a full pool does not look like a dead server.
  check: async (pool) => (await connect(pool.opts.args[0], AbortSignal.timeout(1000))).disconnect(),
});
balancer.on('down', (pool, cause) => console.log(`${pool.name} is down: ${cause.message}`));

for (const [index, url] of process.argv.slice(2).entries()) {
  const name = new URL(url).host;
  balancer.add(
    new Pool(name, { create: (to, { signal }) => connect(to, signal), destroy: (c) => c.disconnect() }, url),
    index,
  );
}

console.log(await balancer.use(async (client, { pool }) => `${await client.ping()} from ${pool.name}`, { retry: 2 }));
await balancer.shutdown();
