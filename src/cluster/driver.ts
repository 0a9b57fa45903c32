import type { Socket } from 'node:net';

/** Where a database server is. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** What a server says about itself. */
export interface Observation {
  readonly writable: boolean;
  /** What tells this server, or its line of promotions, from another that its name may come to lead to. */
  readonly identity: string;
  /** For a server that is not a standby: a number that every promotion raises, within one `identity`. 0 where there is none. */
  readonly timeline: number;
  /** How far it has got in the replication stream, where that can be compared between servers. */
  readonly position?: bigint;
  /** How many milliseconds a replica believes that it is behind; `Infinity` if it cannot tell. */
  readonly backlog: number;
}

/**
 * What an error means for routing. `lost`: the connection or its host failed. `busy`: the client gave up on a query
 * that is still running. `full`: the server is at its connection limit. `denied`: it refuses our credentials, or
 * we refuse its certificate. `query`: the statement's own fault.
 */
export type Fault = 'lost' | 'busy' | 'readOnly' | 'full' | 'denied' | 'query';

/** A connection that may still be connecting. */
export interface Attempt<C> {
  readonly connection: C;
  /** The plain socket, under any TLS. */
  readonly socket: Socket;
  readonly connected: Promise<unknown>;
}

/** All that a cluster knows of a database and its client library. `C` emits `error`, `end` or `close` when it dies. */
export interface Driver<C> {
  /** Starts to connect. `onError` hears the errors that the server gives this connection's queries. */
  open(address: Address, onError: (error: Error) => void): Promise<Attempt<C>>;
  /** Asks the server for its role, and with `withLag` for what tells how far behind it is. */
  observe(connection: C, withLag: boolean): Promise<Observation>;
  /** Waits for the last borrower's queries and rolls back its transaction. Gives no promise if there is neither. */
  reset(connection: C): Promise<unknown> | undefined;
  /** Says goodbye, which should make the socket close. */
  end(connection: C): void;
  classify(error: Error): Fault;
}

const NETWORK_CODE = /^E(CONNRESET|CONNREFUSED|CONNABORTED|PIPE|TIMEDOUT|HOSTUNREACH|NETUNREACH|NOTFOUND|AI_AGAIN)$/;
const CERTIFICATE_CODE = /CERT|SELF_SIGNED|^UNABLE_TO_/;

/** Classifies the errors that come from Node and not from a database. */
export function classifyTransport(code: unknown): Fault {
  if (NETWORK_CODE.test(String(code))) return 'lost';
  return CERTIFICATE_CODE.test(String(code)) ? 'denied' : 'query';
}
