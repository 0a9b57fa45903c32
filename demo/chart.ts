import type { Run } from './scenario';

const COLORS = ['#1769aa', '#e08a00', '#2e8b57'];
const [LEFT, SCALE, HEIGHT] = [62, 0.036, 90];

/** An SVG of the queries that each server answered in each half second of a run. */
export function drawChart({ names, log }: Run): string {
  const x = (at: number): number => Math.round(LEFT + at * SCALE);
  const ticks = log.filter((entry) => entry.kind === 'tick');
  const parts: string[] = [];
  const text = (left: number, top: number, content: string, more = '') =>
    parts.push(`<text x="${left}" y="${top}" ${more}>${content}</text>`);

  for (const [kind, floor] of [
    ['reads', 160],
    ['writes', 265],
  ] as const) {
    const most = Math.max(...ticks.map((tick) => tick[kind].reduce((sum, count) => sum + count)));
    text(10, floor - HEIGHT / 2, kind, 'font-weight="bold"');
    for (const tick of ticks) {
      let top: number = floor;
      for (const [index, count] of tick[kind].entries()) {
        const height = Math.round((count / most) * HEIGHT);
        if (height > 0)
          parts.push(
            `<rect x="${x(tick.at - 500)}" y="${(top -= height)}" width="16" height="${height}" fill="${COLORS[index]}"/>`,
          );
      }
    }
  }
  const faults = log.flatMap((entry) => (entry.kind === 'fault' ? entry : []));
  for (const [index, { text: fault, at }] of faults.entries()) {
    const top = 20 + (index % 3) * 16;
    parts.push(`<path d="M${x(at) - 3} ${top - 10}V268" stroke="#444" stroke-dasharray="3 3"/>`);
    text(x(at) + 1, top, fault);
  }
  for (let second = 0; second * 1000 <= ticks.at(-1)!.at; second += 5) text(x(second * 1000), 282, `${second} s`);
  text(LEFT, 304, 'Queries answered in each half second by');
  names.forEach((name, index) =>
    text(LEFT + 262 + index * 52, 304, `■ ${name}`, `fill="${COLORS[index]}" font-weight="bold"`),
  );
  const frame = 'xmlns="http://www.w3.org/2000/svg" width="850" height="316" font-family="sans-serif" font-size="12"';
  return `<svg ${frame}>\n<rect width="100%" height="100%" fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
