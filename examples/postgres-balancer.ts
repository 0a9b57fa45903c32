// Reads by plain priority, with no adapter: pools of `pg` clients under a `Balancer`.
// It knows nothing of roles, so for writes use `spillway/pg`.
import pg from 'pg';
import { Balancer, Pool } from 'spillway';

async function connect(config: pg.ClientConfig, signal: AbortSignal): Promise<pg.Client> {
  const client = new pg.Client(config).on('error', () => {});
  signal.addEventListener('abort', () => client.connection.stream.destroy());
  await client.connect();
  return client;
}

async function ping(config: pg.ClientConfig): Promise<void> {
  const client = await connect(config, AbortSignal.timeout(1000));
  await client.query('select 1').finally(() => client.end());
}

export function openReads(servers: Array<{ name: string; priority: number; config: pg.ClientConfig }>) {
  const balancer = new Balancer<pg.Client, [pg.ClientConfig]>({ check: (pool) => ping(pool.opts.args[0]) });
  for (const { name, priority, config } of servers) {
    const pool = new Pool(name, { create: (to, { signal }) => connect(to, signal), destroy: (c) => c.end() }, config);
    balancer.add(pool, priority);
  }
  // `retry` declares the task safe to repeat, so it moves on the moment its server is found down.
  return { balancer, query: (sql: string) => balancer.use((client) => client.query(sql), { retry: 3 }) };
}
