import { inspect } from 'node:util';
import { wordsOf, type Effect } from './statement-effect.js';

/** More settings than this are not kept. */
const LIMIT = 32;

/** The whole of a statement, as one string. */
function spell({ text, values }: Setting): string {
  return `${text} ${inspect(values, { depth: null, maxArrayLength: null, maxStringLength: null })}`;
}

/** A later statement with the same key undoes an earlier one. */
function keyOf(setting: Setting): string {
  const { text } = setting;
  const [, name] =
    /^(?:re)?set\s+(?:session\s+)?(?!session|characteristics|transaction)([\w.@]*\w)(?:\s*:?=|\s|$)[^=(;]*$/i.exec(
      wordsOf(text).join(';'),
    ) ??
    /^\s*select\s+set_config\s*\(\s*'([\w.]+)'[^()]*\)[\s;]*$/i.exec(text) ??
    [];
  return name?.toLowerCase() ?? spell(setting);
}

/** A statement that set something. */
export interface Setting {
  readonly text: string;
  readonly values: unknown;
}

/** What borrowers have left in one connection's session, so that another can be made the same. */
export class SessionSettings {
  /** Whether the session holds nothing but the recorded settings. */
  replayable = true;
  /** In the order in which they took effect. */
  #settings = new Map<string, Setting>();

  /** Whether it is as a new one would be. */
  get isPlain(): boolean {
    return this.replayable && this.#settings.size === 0;
  }

  /** It has been given something that cannot be made again. */
  spoil(): void {
    this.replayable = false;
    this.#settings.clear();
  }

  /** It has been made as a new one would be. */
  clear(): void {
    this.replayable = true;
    this.#settings.clear();
  }

  /** Takes note of a statement that is over. */
  note(effect: Effect, statement: { text: string; values?: unknown }, failed: boolean): void {
    if (effect === 'setting' && !failed) this.record(statement);
    // Of several, those before the failure may stand.
    else if (effect === 'opaque' || (effect === 'setting' && wordsOf(statement.text).length > 1)) this.spoil();
  }

  record({ text, values: given }: { text: string; values?: unknown }): void {
    const values = Array.isArray(given) ? [...given] : given;
    const key = keyOf({ text, values });
    if (/^\s*discard\s+all\b/i.test(text)) this.clear();
    this.#settings.delete(key);
    this.#settings.set(key, { text, values });
    if (this.#settings.size > LIMIT) this.spoil();
  }

  /** What to run to make this session like `model`. `undefined` if it has something that this would not undo. */
  stepsTo(model: SessionSettings): Setting[] | undefined {
    const [own, wanted] = [this.#settings, model.#settings];
    if (!this.replayable || [...own.keys()].some((key) => !wanted.has(key))) return undefined;
    const [had, needed] = [own, wanted].map((settings) => [...settings.values()].map(spell).join('\n'));
    return had === needed ? [] : [...wanted.values()];
  }
}
