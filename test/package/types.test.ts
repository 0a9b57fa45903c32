import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { afterAll, expect, it } from 'vitest';

// Inside the project, so that `spillway` resolves to the build.
const FOLDER = 'snippets.tmp';
const filesIn = (folder, extension) =>
  readdirSync(folder)
    .filter((file) => file.endsWith(extension))
    .map((file) => `${folder}/${file}`);
const node = (...args) => promisify(execFile)(process.execPath, args, { timeout: 50_000 });

mkdirSync(FOLDER, { recursive: true });
afterAll(() => rmSync(FOLDER, { recursive: true }));

const pages = ['README.md', ...filesIn('docs', '.md')];
const snippets = pages.flatMap((page) =>
  [...readFileSync(page, 'utf8').matchAll(/^```ts\n(.*?)^```/gms)].map(([, code], index) => {
    const file = `${FOLDER}/${page.replace(/\W/g, '-')}-${index + 1}.ts`;
    writeFileSync(file, code);
    return { file, prints: [...code.matchAll(/\/\/ prints: (.*)/g)].map(([, line]) => `${line}\n`).join('') };
  }),
);

it('compiles the type tests, the examples and every block in the manual', async () => {
  const files = [...filesIn('test/types', '.ts'), ...filesIn('examples', '.ts'), ...snippets.map(({ file }) => file)];
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target esnext --types node'.split(
    ' ',
  );
  expect(snippets.length).toBeGreaterThan(10);
  expect((await node('node_modules/typescript/bin/tsc', ...flags, ...files).catch((error) => error)).stdout).toBe('');
});

it.each(snippets.filter(({ prints }) => prints))('runs $file, which prints what it says', async ({ file, prints }) => {
  expect((await node('--import', 'tsx', file)).stdout).toBe(prints);
});

it('has every error code in the manual, and no broken link', () => {
  const sources = readdirSync('src', { recursive: true }).filter((file) => file.endsWith('.ts'));
  const codes = sources.flatMap((file) => readFileSync(`src/${file}`, 'utf8').match(/ERR_POOL_[A-Z_]+/g) ?? []);
  expect(codes.filter((code) => !readFileSync('docs/errors.md', 'utf8').includes(code))).toEqual([]);
  for (const page of pages) {
    for (const [, link] of readFileSync(page, 'utf8').matchAll(/\]\((?!https?:)([^)#]+)/g)) {
      expect(
        () => readFileSync(new URL(link, new URL(`../../${page}`, import.meta.url))),
        `${page}: ${link}`,
      ).not.toThrow();
    }
  }
});
