// An HTTP service whose users read their own writes, with a readiness route and a graceful stop.
// Usage: DATABASE_URL=postgres://app:secret@db1,db2/shop PORT=8080 npx tsx examples/http-service.ts
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { PoolError } from 'spillway';
import { createCluster } from 'spillway/pg';

const db = createCluster(process.env.DATABASE_URL!);

type Reply = [status: number, body: unknown];

async function route({ method, url: path }: IncomingMessage): Promise<Reply> {
  if (path === '/ready') {
    const hosts = db.status().map(({ name, role }) => ({ name, role }));
    return [hosts.some(({ role }) => role === 'primary') ? 200 : 503, hosts];
  }
  if (path !== '/items') return [404, 'No such route'];
  if (method !== 'POST') return [200, (await db.reader.query('select id from items order by id desc limit 100')).rows];
  const id = Date.now();
  await db.transaction((client) => client.query('insert into items values ($1)', [id]));
  return [201, { id: String(id) }];
}

/** The cookie carries a user's writes to their next request, whichever process gets that. */
function routeInSession(request: IncomingMessage, response: ServerResponse): Promise<Reply> {
  const after = /(?:^|; )db=([^;]*)/.exec(request.headers.cookie ?? '')?.[1];
  return db.session(
    async (session) => {
      const reply = await route(request);
      // Only after a write, or the reply to a slow read could put an older token back.
      if (request.method === 'POST')
        response.setHeader('set-cookie', `db=${await session.token()}; Path=/; HttpOnly; SameSite=Lax`);
      return reply;
    },
    { after },
  );
}

const server = createServer(async (request, response) => {
  const [status, body] = await routeInSession(request, response).catch((error: unknown): Reply => {
    console.error(error);
    if (error instanceof PoolError && error.code === 'ERR_POOL_COMMIT_UNKNOWN') return [500, 'It may have been saved'];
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
