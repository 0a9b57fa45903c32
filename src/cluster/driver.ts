import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import type { Position } from './decisions/position.js';

/** Where a database server is. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** What a server says about itself. */
export interface Observation {
  /** Whether a new session may write. */
  readonly writable: boolean;
  /** Whether it is set up to follow another. A PostgreSQL primary that defaults to read-only is neither. */
  readonly standby: boolean;
  /** Whether the session that asked has made itself read-only. */
  readonly restricted?: boolean;
  /** What all the hosts of a cluster share. Empty where there is no such thing. */
  readonly identity: string;
  /** A number that every promotion raises, within one `identity`; 0 if unknown. A standby's may be out of date. */
  readonly timeline: number;
  /** Without an `identity`: the name under which it logs transactions, and the names of those that it has replicated. */
  readonly author?: string;
  readonly sources?: readonly string[];
  /** What tells it from every other server, where that matters. */
  readonly server?: string;
  /** A primary's last position that replicas can reach, or what a replica has replayed. */
  readonly position?: Position;
  /** The milliseconds by which a replica believes that it is behind. */
  readonly backlog?: number;
  /** The age in milliseconds of the last transaction that it replayed, which it cannot be further behind than. */
  readonly age?: number;
}

/** What an error says of its connection and host. */
export type Fault =
  /** The network failed. */
  | 'lost'
  /** The server closed the connection without a word. */
  | 'closed'
  /** The server ended the session on purpose: this one, or all of them. */
  | 'killed'
  /** The server is starting or stopping, and takes no logins. */
  | 'stopping'
  /** The server answers, and will run nothing. */
  | 'unfit'
  /** A serialization failure, a deadlock or a conflict with recovery. */
  | 'conflict'
  /** The client gave up on a query that is still running. */
  | 'abandoned'
  | 'readOnly'
  /** The server is at its connection limit. */
  | 'full'
  /** It refuses our credentials, or we refuse its certificate. */
  | 'denied'
  /** The statement's own fault. */
  | 'query';

/** Whether the fault means that the connection is gone. */
export function isLoss(fault: Fault): boolean {
  return fault === 'lost' || fault === 'closed' || fault === 'killed' || fault === 'stopping';
}

/** A driver's callback. mysql2 has the third argument. */
export type Answer = (error: unknown, result?: unknown, fields?: unknown) => void;

/** One call of the application's, which can be sent on any connection. */
export interface Statement<C> {
  readonly text: string;
  readonly values?: unknown;
  /** Whether the caller sees results before the end, so that it can be sent only once. */
  readonly streams?: boolean;
  /** Whether it leaves something in the session that its text does not show. */
  readonly opaque?: boolean;
  /** Calls `answer` when it is over, or throws. */
  send(client: C, answer: Answer): void;
}

/** Whoever has borrowed a client, and decides where its statements run. */
export interface Borrower<C> {
  /** Whether statements may go straight to the client. */
  readonly direct: boolean;
  submit(statement: Statement<C>, answer: Answer): void;
  /** The loan is meant to be long. */
  excuse(): void;
}

/** What a driver tells of one connection. */
export interface ClientListener<C> {
  readonly borrower: Borrower<C> | undefined;
  /** Bytes have arrived. */
  heard(): void;
  /** A statement got an error. */
  failed(error: unknown): void;
  /** The server says that it is ending this session because another has crashed. */
  crashedBeside(): void;
}

/** What one connection is opened with. */
export interface Login {
  readonly address: Address & { readonly servername?: string };
  /** The driver's options. */
  readonly settings: Readonly<Record<string, unknown>>;
  /** Stands in for a `password` function, and takes its argument. */
  readonly password: ((details: object) => Promise<unknown>) | undefined;
  /** Whether it is for the cluster's own questions, which the application's timeouts and tracing must not touch. */
  readonly own: boolean;
}

/** A connection that may still be logging in. */
export interface Attempt<C> {
  readonly client: C;
  /** The socket under any TLS of the driver's. */
  readonly socket: Socket;
  readonly connected: Promise<unknown>;
}

/** Another connection to the same server. */
export interface Sibling<C> {
  readonly client: C;
  /** Whether it was opened first, which shows that the server has not restarted in between. */
  readonly older: boolean;
}

/** All that a cluster knows of a database and its client library. `C` emits `error`, `end` or `close` when it dies. */
export interface Driver<C extends EventEmitter> {
  /** Whether the server holds a login that was broken off against the client. */
  readonly countsBrokenLogins: boolean;
  /** Whether a session that is killed may just be closed. */
  readonly killsSilently: boolean;
  /** Whether a shutdown may wait for sessions, and show only by refusing logins. */
  readonly waitsForSessions: boolean;
  /** Whether the application has put the client library under OpenTelemetry. */
  readonly traced: boolean;
  open(login: Login, listener: ClientListener<C>): Promise<Attempt<C>>;
  /** Asks for the server's role; with `health` also whether it is fit; with `lag` also for its `backlog`. */
  observe(client: C, depth: 'role' | 'health' | 'lag'): Promise<Observation>;
  /** On a primary, a position that covers every commit so far. On a replica, what it has replayed. */
  position(client: C, known: Observation): Promise<Position | undefined>;
  ping(client: C): Promise<unknown>;
  /** Which of `others` the server is running a statement for. */
  findRunning(client: C, others: readonly C[]): Promise<C[]>;
  /** Runs a statement of the application's again. */
  replay(client: C, text: string, values: unknown): Promise<unknown>;
  isBusy(client: C): boolean;
  /** Calls `action` when a busy client has run all that it was given. */
  whenIdle(client: C, action: () => void): void;
  inTransaction(client: C): boolean;
  /** Whether the application has begun to close the client. */
  isEnding(client: C): boolean;
  /** Waits for the last borrower's queries and rolls back its transaction. Gives no promise if there is neither. */
  reset(client: C): Promise<unknown> | undefined;
  /** Stops what the client is running. `logIn` gives another client, if it reaches the same server. */
  cancel(client: C, logIn: () => Promise<Sibling<C>>, signal: AbortSignal): Promise<unknown>;
  /** Says goodbye, which should make the socket close. */
  end(client: C): void;
  classify(error: unknown): Fault;
}

const NETWORK_CODE = /^E(CONN[A-Z]+|PIPE|TIMEDOUT|(HOST|NET)(UNREACH|DOWN)|NOTFOUND|AI_AGAIN|ADDRNOTAVAIL)$/;
const CERTIFICATE_CODE = /CERT|SELF_SIGNED|^UNABLE_TO_/;

/** Classifies the errors that come from Node and not from a database. */
export function classifyTransport(error: unknown): Fault {
  const { code, syscall } = (error ?? {}) as { code?: unknown; syscall?: unknown };
  if (NETWORK_CODE.test(String(code)) || syscall === 'connect') return 'lost';
  return CERTIFICATE_CODE.test(String(code)) ? 'denied' : 'query';
}
