// An HTTP service with a readiness route and a graceful stop.
// Usage: DATABASE_URL=postgres://app:secret@db1,db2/shop PORT=8080 npx tsx examples/http-service.ts
import { createServer } from 'node:http';
import { PoolError } from 'spillway';
import { createCluster } from 'spillway/pg';

const db = createCluster(process.env.DATABASE_URL!);

async function route(path: string | undefined): Promise<[status: number, body: unknown]> {
  if (path === '/ready') {
    const hosts = db.status().map(({ name, role }) => ({ name, role }));
    return [hosts.some(({ role }) => role === 'primary') ? 200 : 503, hosts];
  }
  if (path !== '/items') return [404, 'No such route'];
  return [200, (await db.reader.query('select id from items order by id limit 100')).rows];
}

const server = createServer(async (request, response) => {
  const [status, body] = await route(request.url).catch((error: unknown): [number, string] => {
    console.error(error);
    return error instanceof PoolError ? [503, 'Try again soon'] : [500, 'Internal error'];
  });
  if (!server.listening) response.setHeader('connection', 'close');
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
});
server.listen(Number(process.env.PORT ?? 8080), '127.0.0.1', () => console.log('listening'));

process.once('SIGTERM', () => {
  // Requests first, since they may still need the database. Whatever takes too long is cut.
  setTimeout(() => server.closeAllConnections(), 10_000).unref();
  server.close(() => void db.end({ timeout: '5s' }).then(() => console.log('stopped')));
});
