"""What bounds the service: an endpoint on the same web stack that only reads the body."""

import sys

import uvicorn
from fastapi import FastAPI, Request

app = FastAPI()


@app.post("/rows")
async def rows(request: Request) -> dict[str, int]:
    return {"bytes": len(await request.body())}


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
