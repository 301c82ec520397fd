"""What people want to say of their tools holds against the real services, judged by what those have afterwards."""

from test_rules import CAREFUL, asking, listed

MAKE = "await gitea.create_current_user_repo(name='app')"


def repositories(gitea):
    return [repository["name"] for repository in gitea.api.get("/user/repos").json()]


def test_ask_before_any_change(project, gitea):
    agent = asking(project.configure(openapi={"gitea": gitea.table}, policy=CAREFUL), "decline")
    assert agent.value("(await gitea.user_get_current())['login']") == "ada" and agent.asked == []
    assert "declined" in agent.error(MAKE)["message"] and repositories(gitea) == []
    asking(project).value(MAKE)
    assert repositories(gitea) == ["app"]


def test_never_delete(project, gitea):
    gitea.api.post("/user/repos", json={"name": "app"})
    for entry in ("effect:destroy", "*delete*"):
        wire = project.configure(openapi={"gitea": gitea.table}, policy={"deny": [entry]}).wire()
        wire.value("await gitea.issue_create_issue(owner='ada', repo='app', title='a')")
        assert wire.error("await gitea.repo_delete(owner='ada', repo='app')")["type"] == "PermissionError"
        decisions = listed(project, "decision")
        assert {decisions[name] for name in decisions if "delete" in name.lower()} == {"deny"}
    assert repositories(gitea) == ["app"]


def test_select_is_fine(project, postgres):
    postgres.sql("create table t (a int); insert into t values (1), (2)")
    postgres.sql("create function tidy() returns void language sql as 'delete from t'")
    effects = {"sql": {"mcp:db/execute_sql": "sql"}}
    agent = asking(project.configure({"db": postgres.table}, policy=CAREFUL, effects=effects), "decline")
    for sql in ["select count(*), max(a) from t", "select tablename from pg_tables", "explain select * from t"]:
        agent.value(f"await db.execute_sql(sql={sql!r})")
    assert agent.asked == []
    for sql in [
        "select 1; drop table t",
        "select tidy()",
        "with gone as (delete from t returning a) select * from gone",
        "explain analyze delete from t",
        "do $$ begin delete from t; end $$",
        r"select '\'; delete from t; --'",
    ]:
        assert "declined" in agent.error(f"await db.execute_sql(sql={sql!r})")["message"]
    assert postgres.sql("select count(*) from t") == "2\n"
