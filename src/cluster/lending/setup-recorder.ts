import type { Connection, Holder } from '../hosts/connection.js';
import { effectOf } from './statement-effect.js';

/** Runs `task`, which uses a client that nobody has borrowed, and notes what that does to the session. */
export async function recording<C>(connection: Connection<C>, task: () => unknown): Promise<unknown> {
  const recorder: Holder<C> = {
    direct: false,
    excuse: () => {},
    recall: () => {},
    relay: () => false,
    submit: (statement, answer) =>
      statement.send(connection.client, (...outcome) => {
        connection.settings.note(statement.opaque ? 'opaque' : effectOf(statement.text), statement, !!outcome[0]);
        answer(...outcome);
      }),
  };
  connection.borrower = recorder;
  try {
    return await task();
  } finally {
    if (connection.borrower === recorder) connection.borrower = undefined;
  }
}
