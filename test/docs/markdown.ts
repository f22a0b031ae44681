import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const root = fileURLToPath(new URL('../..', import.meta.url))

/** The manual's pages, relative to the root. */
export const PAGES = [
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]

export interface Sample {
  page: string
  /** The line of the page on which the code starts. */
  line: number
  code: string
}

const FENCE = /^([ \t]*)(`{3,})(\w*).*\n([^]*?)^[ \t]*\2[ \t]*$/gm
const ORM_IMPORT =
  /(?:from|import) '(?:kysely|drizzle-orm|knex|@prisma|typeorm|pg-promise|connect-pg-simple|pg-query-stream)['/]/

const read = (page: string) => readFileSync(join(root, page), 'utf8').replaceAll('\r\n', '\n')

/** A page's TypeScript code blocks. */
export function samplesOf(page: string): Sample[] {
  const text = read(page)
  return [...text.matchAll(FENCE)]
    .filter((match) => match[3] === 'ts' || match[3] === 'typescript')
    .map((match) => ({ page, line: text.slice(0, match.index).split('\n').length + 1, code: match[4]! }))
}

/** Whether a sample needs packages that only `test/orms` installs, and so is checked there. */
export function needsOrms({ page, code }: Sample): boolean {
  return page === 'docs/orms.md' || page === 'docs/jobs.md' || ORM_IMPORT.test(code)
}

/** The targets of a page's links and images. */
export function linksOf(page: string): string[] {
  const prose = read(page)
    .replace(FENCE, '')
    .replace(/`[^`\n]*`/g, '')
  const links = prose.matchAll(/\]\(([^)\s]+)[^)]*\)|^\[[^\]^]+\]: +(\S+)|\b(?:src|href)="([^"]+)"/gm)
  return [...links].map((match) => (match[1] ?? match[2] ?? match[3])!)
}

/** The anchors that GitHub gives a page's headings. */
export function anchorsOf(page: string): string[] {
  const seen = new Map<string, number>()
  const headings = read(page)
    .replace(FENCE, '')
    .matchAll(/^#+ +(.*)$/gm)
  return [...headings].map(([, heading]) => {
    const slug = heading!
      .replace(/\]\([^)]*\)/g, '')
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-')
    const repeats = seen.get(slug) ?? 0
    seen.set(slug, repeats + 1)
    return repeats > 0 ? `${slug}-${repeats}` : slug
  })
}
