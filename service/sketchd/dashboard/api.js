// The REST API. Paths are relative, so the page also works under a proxy's prefix.

const KEY = "sketchd.key";
const POLL_TIMEOUT_MS = 60_000;
/** A costly query rests this many times as long as it took, which leaves the worker to the writers. */
const REST_FACTOR = 8;
const LEAST_AGE_MS = 900;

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

/** Gives the answer, and `isRepeat` if the server had it already. */
export async function postFile(path, file, options, headers = {}) {
  const answer = await request(`${path}?${new URLSearchParams({ filename: file.name, ...options })}`, {
    method: "POST",
    body: file,
    headers: { "Content-Type": "application/octet-stream", ...headers },
  });
  return { ...(await parsed(answer.body)), isRepeat: answer.headers.has("Idempotency-Replayed") };
}

/** One polled answer. While the server says 304, `read` gives the very same object. */
export class Watch {
  #path = null;
  #etag = null;
  #value = null;
  #restMs = 0;
  #restsUntil = 0;

  async read(path, more = "") {
    const headers = path === this.#path && this.#etag ? { "If-None-Match": this.#etag } : {};
    const answer = await request(path + more, { headers, signal: AbortSignal.timeout(POLL_TIMEOUT_MS) });
    if (answer.status !== 304) {
      this.#value = await parsed(answer.body);
      this.#path = path;
      this.#etag = answer.headers.get("ETag");
    }
    return this.#value;
  }

  /** As `read`, for a query that may be costly: it gives the last answer while it rests.
   * It accepts an answer as old as a rest, so that all the pages that watch a sketch share one. */
  async readPaced(path) {
    const started = performance.now();
    if (path === this.#path && started < this.#restsUntil) return this.#value;
    const first = path !== this.#path;
    const value = await this.read(path, `&max_age=${(Math.max(LEAST_AGE_MS, this.#restMs) / 1000).toFixed(1)}`);
    // A first answer may include loading the sketch, and a shared one comes at once: neither tells what the next costs.
    if (!first) this.#restMs = Math.max(REST_FACTOR * (performance.now() - started), this.#restMs / 2);
    this.#restsUntil = performance.now() + this.#restMs;
    return value;
  }
}
