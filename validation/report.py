def report_files(e):
    return {"report.html": b""}
