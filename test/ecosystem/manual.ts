import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const page = readFileSync(join(import.meta.dirname, '../../docs/recipes.md'), 'utf8');

/** The code of docs/recipes.md, by the heading that it stands under. */
export const recipes = new Map(
  page
    .split(/^##+ /m)
    .slice(1)
    .flatMap((section) => {
      const code = /^```js\n([^]*?)^```/m.exec(section)?.[1];
      return code ? [[section.split('\n')[0], code]] : [];
    }),
);

/** Runs a recipe as a module, beside a `db.js` and an `entities.js` that export what is given. */
export async function runRecipe(title, given) {
  const generated = join(import.meta.dirname, 'generated');
  mkdirSync(generated, { recursive: true });
  const folder = mkdtempSync(join(generated, 'recipe-'));
  globalThis[folder] = given;
  for (const name of ['db', 'entities'])
    writeFileSync(join(folder, `${name}.js`), `export const { ${name} } = globalThis[${JSON.stringify(folder)}];`);
  writeFileSync(join(folder, 'recipe.js'), recipes.get(title));
  try {
    return await import(join(folder, 'recipe.js'));
  } finally {
    delete globalThis[folder];
    rmSync(folder, { recursive: true });
  }
}
