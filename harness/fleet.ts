import type { ChildProcess } from 'node:child_process';
import { freePort, LOOPBACK, Proxy } from './proxy';
import { Sandbox } from './sandbox';

export interface Certificate {
  cert: string;
  key: string;
}

export type Row = Record<string, unknown>;

/** One database server. Clients use `port`, which leads through `proxy`; replication and `admin` go to `realPort`. */
export abstract class Server {
  readonly host = LOOPBACK;
  readonly name: string;
  readonly proxy: Proxy;
  process: ChildProcess | undefined;

  constructor(
    readonly sandbox: Sandbox,
    readonly id: number,
    readonly realPort: number,
  ) {
    this.name = `db${id}`;
    this.proxy = new Proxy(realPort);
  }

  get port(): number {
    return this.proxy.port;
  }

  /** Really ends the server, as a crash does. */
  async stop(): Promise<void> {
    if (this.process) await this.sandbox.stop(this.process);
  }

  /** Closes the sockets that this process holds for the server. */
  disconnect(): void {
    this.proxy.crash();
  }

  abstract start(): Promise<void>;
  /** Runs statements as the superuser, and gives the rows of the last. */
  abstract admin(...statements: string[]): Promise<Row[]>;
  abstract promote(): Promise<void>;
  abstract follow(primary: Server): Promise<void>;
  abstract setReadOnly(on: boolean): Promise<void>;
  /** Whenever this server is the primary, a commit waits until one replica has received it. */
  abstract setSynchronous(on: boolean): Promise<void>;
  /** Keeps this replica `ms` milliseconds behind its primary. */
  abstract setApplyDelay(ms: number): Promise<void>;
  /** This replica goes on receiving the log, and applies none of it. */
  abstract pauseReplay(): Promise<void>;
  abstract resumeReplay(): Promise<void>;
  /** Discards this server's data, and starts it at the same address as a new replica of `primary`. */
  abstract rebuild(primary: Server): Promise<void>;
}

export interface FleetOptions {
  /** Default 2. */
  replicas?: number;
  tls?: Certificate;
  sandbox?: Sandbox;
  /** Calls `setSynchronous` on every server, so that it holds after a promotion too. */
  synchronous?: boolean;
  /** Calls `setApplyDelay` on every replica. */
  applyDelay?: number;
}

/** The first primary, and then its replicas. */
export type Servers<S extends Server = Server> = [S, ...S[]];

export interface Fleet<S extends Server = Server> {
  servers: Servers<S>;
  url(hosts?: readonly { port: number }[]): string;
  close(): Promise<void>;
}

interface Product<S extends Server> {
  Kind: new (sandbox: Sandbox, id: number, realPort: number) => S;
  scheme: string;
  database: string;
  initialise(sandbox: Sandbox, servers: Servers<S>, tls?: Certificate): Promise<void>;
}

/** A primary (db1) and its replicas, with the unprivileged user `app`, password `secret`, and its table `items`. */
export async function startFleet<S extends Server>(
  { Kind, scheme, database, initialise }: Product<S>,
  { replicas = 2, tls, sandbox = new Sandbox(), synchronous, applyDelay }: FleetOptions,
): Promise<Fleet<S>> {
  const servers: Servers<S> = [new Kind(sandbox, 1, await freePort())];
  const close = () => {
    for (const server of servers) server.disconnect();
    return sandbox.close();
  };
  try {
    for (let id = 2; id <= replicas + 1; id++) servers.push(new Kind(sandbox, id, await freePort()));
    await initialise(sandbox, servers, tls);
    if (synchronous) for (const server of servers) await server.setSynchronous(true);
    if (applyDelay) for (const replica of servers.slice(1)) await replica.setApplyDelay(applyDelay);
  } catch (error) {
    await close();
    throw error;
  }
  const url = (hosts: readonly { port: number }[] = servers) =>
    `${scheme}://app:secret@${hosts.map(({ port }) => `${LOOPBACK}:${port}`)}/${database}`;
  return { servers, url, close };
}
