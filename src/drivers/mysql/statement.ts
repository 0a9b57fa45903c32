import { errorMonitor, EventEmitter } from 'node:events';
import type { Answer, Borrower, Statement } from '../../cluster/internal.js';
import { mysql, type BaseConnection, type Command, type Done } from './library.js';

/** The methods of a connection that talk to the server. */
export type Method = 'query' | 'execute' | 'prepare' | 'changeUser' | 'ping' | 'reset';

/** Calls a method of mysql2's own, past the one of our subclass that asks the borrower. */
export function send(connection: BaseConnection, method: Method, ...args: unknown[]): Command {
  const own = mysql.PoolConnection.prototype[method] as (...args: unknown[]) => Command;
  return own.apply(connection, args);
}

function textOf(sql: unknown): string {
  return String(typeof sql === 'object' ? (sql as Command | null)?.sql : sql);
}

/** A `query` whose result comes whole. `command` is what its caller was given. */
export class QueryStatement implements Statement<BaseConnection> {
  readonly text: string;
  readonly values: unknown;
  #command: Command | undefined;

  constructor(
    command: Command,
    private readonly sql: unknown,
  ) {
    this.#command = command;
    this.text = String(command.sql);
    this.values = command.values;
  }

  send(connection: BaseConnection, answer: Answer): void {
    // A command runs only once, so a repeat needs another.
    const command = this.#command ?? mysql.createQuery(this.sql, this.values, undefined, connection.config);
    this.#command = undefined;
    command.onResult = answer;
    send(connection, 'query', command);
  }
}

export function executeStatement(sql: unknown, values: unknown): Statement<BaseConnection> {
  return {
    text: textOf(sql),
    values: values ?? (sql as Command | null)?.values,
    send: (connection, answer) => void send(connection, 'execute', sql, values, answer),
  };
}

/** A command that its caller listens to. `start` gives the one that runs, if that is another. */
function submitStream(
  borrower: Borrower<BaseConnection>,
  outer: Command,
  text: string,
  start: (connection: BaseConnection) => Command,
): Command {
  let sent: Command | undefined;
  let returned = false;
  const run = (connection: BaseConnection, answer: Answer): void => {
    let failure: unknown = null;
    // A connection that is destroyed tells its command nothing.
    const died = (error?: Error): void => answer(error ?? new Error('The connection was closed'));
    connection.once('error', died).once('close', died);
    const ended = (): void => {
      connection.off('error', died).off('close', died);
      process.nextTick(answer, failure);
    };
    sent = start(connection).once('end', ended);
    sent.once(errorMonitor, (error) => (failure = error));
    if (sent === outer || !returned) return;
    for (const event of ['error', 'fields', 'result', 'end']) sent.on(event, (...args) => outer.emit(event, ...args));
  };
  borrower.submit({ text, streams: true, send: run }, (error) => {
    if (sent !== undefined || !error) return;
    if (outer.onResult) outer.onResult(error as Error);
    else outer.emit('error', error);
  });
  returned = true;
  return sent ?? outer;
}

/** A method of a connection, in all its forms, by way of a borrower. */
export function submitCall(
  borrower: Borrower<BaseConnection>,
  config: object,
  method: Method,
  args: unknown[],
): Command {
  const [sql] = args;
  const done = args.find((each) => typeof each === 'function') as Done | undefined;
  const values = typeof args[1] === 'function' ? undefined : args[1];
  if (method === 'query') {
    const given = sql instanceof EventEmitter;
    const command = given ? (sql as Command) : mysql.createQuery(sql, values, done, config);
    if (given || done === undefined)
      return submitStream(borrower, command, textOf(sql), (on) => send(on, method, command));
    borrower.submit(new QueryStatement(command, sql), done as Answer);
    return command;
  }
  const outer = new EventEmitter();
  if (method === 'execute' && done === undefined)
    return submitStream(borrower, outer, textOf(sql), (on) => send(on, method, ...args));
  const given = args.filter((each) => each !== done && each !== undefined);
  const statement: Statement<BaseConnection> =
    method === 'execute'
      ? executeStatement(sql, values)
      : {
          text: '',
          opaque: method !== 'ping' && method !== 'prepare',
          send: (on, answer) => void send(on, method, ...given, answer),
        };
  const answer = (done as Answer | undefined) ?? (() => {});
  // A prepared statement would talk to its connection past the borrower.
  const execute = (...rest: unknown[]): Command => submitCall(borrower, config, 'execute', [sql, ...rest]);
  const prepared: Answer = (error, result) =>
    answer(error, result && Object.assign(Object.create(result as object), { execute }));
  borrower.submit(statement, method === 'prepare' ? prepared : answer);
  return outer;
}
