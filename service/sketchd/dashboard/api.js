// The REST API. Paths are relative, so the page also works under a proxy's prefix.

const KEY = "sketchd.key";
const POLL_TIMEOUT_MS = 60_000;
/** A costly query rests this many times as long as it took, which leaves the worker to the writers. */
const REST_FACTOR = 8;

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export class Offline extends Error {
  constructor() {
    super("The server cannot be reached.");
  }
}

/** Kept for this tab only, and never in a URL. */
export const apiKey = {
  get: () => sessionStorage.getItem(KEY),
  set: (key) => sessionStorage.setItem(KEY, key),
  forget: () => sessionStorage.removeItem(KEY),
};

export const tenantPath = (tenant) => `v1/tenants/${encodeURIComponent(tenant)}`;
export const sketchPath = (tenant, name) => `${tenantPath(tenant)}/sketches/${encodeURIComponent(name)}`;

/** Gives the status, the headers and the whole body, or throws `Refusal` or `Offline`. */
export async function request(path, { headers = {}, ...settings } = {}) {
  const authorization = apiKey.get() ? { Authorization: `Bearer ${apiKey.get()}` } : {};
  let response, body;
  try {
    response = await fetch(path, { ...settings, cache: "no-store", headers: { ...headers, ...authorization } });
    body = await response.blob();
  } catch {
    throw new Offline();
  }
  if (response.ok || response.status === 304) return { status: response.status, headers: response.headers, body };
  const problem = await parsed(body).catch(() => null);
  throw new Refusal(response.status, problem?.detail ?? `The server answered with status ${response.status}.`);
}

const parsed = async (body) => JSON.parse(await body.text());

export const requestJson = async (path, settings) => parsed((await request(path, settings)).body);

export function postFile(path, file, options, headers = {}) {
  return requestJson(`${path}?${new URLSearchParams({ filename: file.name, ...options })}`, {
    method: "POST",
    body: file,
    headers: { "Content-Type": "application/octet-stream", ...headers },
  });
}

/** One polled answer. While the server says 304, `read` gives the very same object. */
export class Watch {
  #path = null;
  #etag = null;
  #value = null;
  #restsUntil = 0;

  async read(path) {
    const headers = path === this.#path && this.#etag ? { "If-None-Match": this.#etag } : {};
    const answer = await request(path, { headers, signal: AbortSignal.timeout(POLL_TIMEOUT_MS) });
    if (answer.status !== 304) {
      [this.#value, this.#path, this.#etag] = [await parsed(answer.body), path, answer.headers.get("ETag")];
    }
    return this.#value;
  }

  /** As `read`, for a query that may be costly: it gives the last answer while it rests. */
  async readPaced(path) {
    const started = performance.now();
    if (path === this.#path && started < this.#restsUntil) return this.#value;
    const first = path !== this.#path;
    const value = await this.read(path);
    // A first answer may include loading the sketch, which says little about the next.
    if (!first) this.#restsUntil = performance.now() + REST_FACTOR * (performance.now() - started);
    return value;
  }
}
