import type * as Sdk from '@aws-sdk/client-dynamodb';
import { invalid, text } from '../base/input.js';
import { loadPeer } from '../base/peer.js';
import type { LeaseDriver, LeaseGrant, LeaseRequest } from './driver.js';
import { FORMAT, rankCandidates, unknownFormat, type LeaseRecord } from './records.js';
import requireSdk from './require-dynamodb.cjs';

const { BatchGetItemCommand, UpdateItemCommand } = loadPeer<typeof Sdk>(
  '@aws-sdk/client-dynamodb',
  'leases/dynamodb',
  requireSdk,
);

/** The most keys that DynamoDB reads in one request. */
const BATCH = 100;
/** The longest pauses, in milliseconds, before unprocessed keys are read again. Together within `driverTimeout`. */
const REREAD_DELAYS = [10, 20, 40, 80, 160, 320, 640];

// A resource is taken only as it was read, so that a write which arrives after a later lease of it has no effect.
const STILL_NEW = 'attribute_not_exists(#format)';
const STILL_FREE =
  '#format = :format AND #token = :seen AND (attribute_not_exists(#holder) OR (#until <> :never AND #until <= :now))';
/** Lets the SDK repeat a write whose answer was lost. */
const TAKEN_BY_US = '#format = :format AND #holder = :holder AND #serial <= :serial';
const HELD_BY_US = '#holder = :holder AND (#until = :never OR #until > :now)';

/** Numbers this process's writes, so that one which was delayed cannot undo a later one of the same holder. */
let writes = 0;

type Item = Record<string, Sdk.AttributeValue>;

const endOf = (ttl: number): number => (ttl === 0 ? 0 : Math.ceil(Date.now() + ttl));

/**
 * Keeps leases in a DynamoDB table whose partition key is the string `key`, by conditional writes. DynamoDB has no
 * clock to offer, so expiry rests on the clocks of the machines that use it.
 */
export class DynamoDBDriver implements LeaseDriver {
  readonly #client: Sdk.DynamoDBClient;
  readonly #table: string;
  /** The key that each request last tried to take. */
  readonly #lastTried = new WeakMap<LeaseRequest, string>();

  constructor(client: Sdk.DynamoDBClient, table: string) {
    if (typeof client?.send !== 'function')
      throw invalid('The first argument of DynamoDBDriver', client, 'a DynamoDBClient');
    this.#client = client;
    this.#table = text(table, 'The table of DynamoDBDriver');
  }

  async acquire(request: LeaseRequest): Promise<LeaseGrant> {
    const { holder } = request;
    const { records, unread } = await this.#read(request.candidates.map(({ key }) => key));
    const { free, retryIn } = rankCandidates(request, records, Date.now());
    const choices = free.filter(({ key }) => !unread.has(key));
    // An unanswered write may still be on its way. Taking the same resource again is what makes it void.
    const unanswered = this.#lastTried.get(request);
    if (unread.size > 0 && (choices.length === 0 || unread.has(unanswered!)))
      throw new Error(`DynamoDB keeps leaving ${unread.size} keys unprocessed`);
    choices.sort((a, b) => Number(b.key === unanswered) - Number(a.key === unanswered));
    for (const { key, ttl } of choices) {
      this.#lastTried.set(request, key);
      const seen = records.get(key)?.token;
      const taken = await this.#update(
        key,
        'SET #format = :format, #holder = :holder, #until = :until, #serial = :serial ADD #token :one',
        `(${seen === undefined ? STILL_NEW : STILL_FREE}) OR (${TAKEN_BY_US})`,
        { holder, until: endOf(ttl), format: FORMAT, one: 1, serial: ++writes, seen: seen ?? 0 },
      );
      if (taken !== undefined) return { key, token: Number(taken.token?.N) };
    }
    // Others were quicker for those that looked free, so there is no telling when to look again.
    return { retryIn: free.length > 0 ? Infinity : retryIn };
  }

  async extend(key: string, holder: string, ttl: number): Promise<boolean> {
    const values = { holder, until: endOf(ttl), serial: ++writes };
    const condition = `${HELD_BY_US} AND #serial <= :serial`;
    return (await this.#update(key, 'SET #until = :until, #serial = :serial', condition, values)) !== undefined;
  }

  async release(key: string, holder: string): Promise<boolean> {
    return (await this.#update(key, 'SET #until = :now REMOVE #holder', HELD_BY_US, { holder })) !== undefined;
  }

  /** `unread` are the keys that a throttled table has left out every time. */
  async #read(keys: string[]): Promise<{ records: Map<string, LeaseRecord>; unread: Set<string> }> {
    const records = new Map<string, LeaseRecord>();
    let unread = await this.#readOnce(keys, records);
    for (const delay of REREAD_DELAYS) {
      if (unread.length === 0) break;
      await new Promise((resolve) => setTimeout(resolve, delay * (1 - Math.random() / 2)));
      unread = await this.#readOnce(unread, records);
    }
    return { records, unread: new Set(unread) };
  }

  /** Adds to `records`, and gives the keys that were left unprocessed. */
  async #readOnce(keys: string[], records: Map<string, LeaseRecord>): Promise<string[]> {
    const unread: string[] = [];
    for (let start = 0; start < keys.length; start += BATCH) {
      const Keys = keys.slice(start, start + BATCH).map((key) => ({ key: { S: key } }));
      const command = new BatchGetItemCommand({ RequestItems: { [this.#table]: { Keys, ConsistentRead: true } } });
      const { Responses, UnprocessedKeys } = await this.#client.send(command);
      for (const { key } of UnprocessedKeys?.[this.#table]?.Keys ?? []) unread.push(key!.S!);
      for (const { key, format, token, holder, until } of Responses?.[this.#table] ?? []) {
        if (Number(format?.N) !== FORMAT) throw unknownFormat(format?.N);
        records.set(key!.S!, { token: Number(token?.N), holder: holder?.S, until: Number(until?.N) || Infinity });
      }
    }
    return unread;
  }

  /** Gives the new item, or `undefined` if `condition` does not hold. */
  async #update(
    key: string,
    update: string,
    condition: string,
    given: Record<string, string | number>,
  ): Promise<Item | undefined> {
    const expressions = `${update} ${condition}`;
    const names = expressions.match(/#\w+/g)!;
    // DynamoDB refuses a value that is not used.
    const values = Object.entries({ ...given, now: Date.now(), never: 0 }).filter(([name]) =>
      expressions.includes(`:${name}`),
    );
    const command = new UpdateItemCommand({
      TableName: this.#table,
      Key: { key: { S: key } },
      UpdateExpression: update,
      ConditionExpression: condition,
      ExpressionAttributeNames: Object.fromEntries(names.map((name) => [name, name.slice(1)])),
      ExpressionAttributeValues: Object.fromEntries(
        values.map(([name, value]) => [`:${name}`, typeof value === 'string' ? { S: value } : { N: String(value) }]),
      ),
      ReturnValues: 'ALL_NEW',
    });
    try {
      return (await this.#client.send(command)).Attributes;
    } catch (error) {
      if ((error as Error).name === 'ConditionalCheckFailedException') return undefined;
      throw error;
    }
  }
}
