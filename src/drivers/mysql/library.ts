import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { loadPeer } from '../../base/peer.js';
import requireMysql from './require.cjs';

// mysql2 exports these classes, but its published types leave out their constructors and the members used here.

export type Done = (error: Error | null, ...results: unknown[]) => void;

export interface Command extends EventEmitter {
  onResult?: Done;
}

interface BaseConnection extends EventEmitter {
  stream: Socket;
  /** The status flags of the server's last OK packet. */
  serverStatus: number;
  /** The command that is running. */
  _command: Command | null | undefined;
  addCommand(command: Command): Command;
  connect(done: Done): void;
  query(sql: unknown, values?: unknown, done?: Done): Command;
  execute(sql: unknown, values: unknown, done: Done): Command;
  ping(done: Done): void;
  close(): void;
  release(): void;
  /** Says goodbye; `end` on a pool's connection would release it. */
  _realEnd(done: Done): void;
}

interface BasePool extends EventEmitter {
  query(sql: unknown, values?: unknown, done?: Done): Command;
}

interface Mysql {
  ConnectionConfig: new (options: object) => object;
  PoolConnection: new (pool: object, options: { config: object }) => BaseConnection;
  Pool: new (options: { config: { connectionConfig: object } }) => BasePool;
  createQuery(sql: unknown, values: unknown, done: Done | undefined, config: object): Command;
}

/** The application's own `mysql2`. */
export const mysql = loadPeer<Mysql>('mysql2', 'mysql', requireMysql);
