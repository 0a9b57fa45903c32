import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { loadPeer } from '../../base/peer.js';
import requireMysql from './require.cjs';

// mysql2 exports these classes, but its published types leave out their constructors and the members used here.

export type Done = (error: Error | null, ...results: unknown[]) => void;

export interface Command extends EventEmitter {
  onResult?: Done;
  sql?: string;
  values?: unknown;
  /** Only a prepare has these. Its class's name would not outlast a minifier. */
  parameterDefinitions?: unknown[];
}

/** One packet of the protocol. Its payload starts after a header of four bytes. */
export interface Packet {
  buffer: Buffer;
  start: number;
  end: number;
}

export interface BaseConnection extends EventEmitter {
  stream: Socket;
  config: object;
  threadId: number;
  /** The command that is running. */
  _command: Command | null | undefined;
  _closing?: boolean;
  addCommand(command: Command): Command;
  handlePacket(packet?: Packet): void;
  connect(done: Done): void;
  query(sql: unknown, values?: unknown, done?: unknown): unknown;
  execute(sql: unknown, values?: unknown, done?: unknown): unknown;
  prepare(options: unknown, done?: Done): unknown;
  changeUser(options: unknown, done?: Done): unknown;
  ping(done?: Done): unknown;
  /** Only in later versions. */
  reset(done?: Done): unknown;
  pause(): void;
  resume(): void;
  close(): void;
  destroy(): void;
  release(): void;
  /** Says goodbye; `end` on a pool's connection would release it. */
  _commands: { toArray(): Command[] };
  _notifyError(error: Error): void;
  _realEnd(done: Done): void;
}

interface BasePool extends EventEmitter {
  query(sql: unknown, values?: unknown, done?: Done): Command;
  promise(): unknown;
}

interface Mysql {
  ConnectionConfig: new (options: object) => object;
  Connection: { prototype: BaseConnection };
  PoolConnection: new (pool: object, options: { config: object }) => BaseConnection;
  Pool: new (options: { config: { connectionConfig: object } }) => BasePool;
  createQuery(sql: unknown, values: unknown, done: unknown, config: object): Command;
}

/** The application's own `mysql2`. */
export const mysql = loadPeer<Mysql>('mysql2', 'mysql', requireMysql);
